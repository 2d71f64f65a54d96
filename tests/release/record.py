"""Write the pinned interface and the stored files: `python -m tests.release.record`.

Run it with the release installed, never with the code under test. All data are made up.
"""

import json
import os
import tempfile
from dataclasses import asdict
from pathlib import Path
from shutil import copytree, ignore_patterns

import numpy as np

import flagtorch
from flagtorch.cli import main
from flagtorch.embeddings import Autoencoder
from flagtorch.federation.coordinator import Coordinator
from flagtorch.federation.holder import Holder
from flagtorch.federation.study import Study
from tests.release import interface

HERE = Path(__file__).resolve().parent
ADDRESS = "127.0.0.1:9"  # never dialled
ROWS = {"north": [0.5, 1.1], "east": [0.2, 0.9], "south": [1.4, 0.4], "west": [9.0, 9.5]}
MODEL = """import pyro
import pyro.distributions as dist

COLUMNS = {"y": ["y"]}


def model(y):
    x = pyro.sample("x", dist.Normal(0, 1))
    pyro.sample("scale", dist.LogNormal(0, 1))
    pyro.sample("y", dist.Normal(x, 1).expand(y.shape).to_event(2), obs=y)
"""


class Direct:
    """A network that hands each request straight to its holder."""

    def __init__(self, holders):
        self.holders = {holder.settings.name: holder for holder in holders}

    def online(self):
        return set(self.holders)

    def send(self, request, timeout):
        self.reply = self.holders[request.holder].answer(request)

    def replies(self):
        return [self.reply]


def contents(reservoir):
    """All that a reservoir holds, as JSON has it."""
    found = {"fingerprint": reservoir.fingerprint(), "shapes": list(reservoir.shapes.items())}
    found |= {"supports": reservoir.supports, "imported": reservoir.imported}
    found["chains"] = None if reservoir.chains is None else reservoir.chains.tolist()
    found["history"] = [asdict(stage) for stage in reservoir.history]
    return json.loads(json.dumps(found))


def run(words):
    assert main(words.split()) == 0


def write_files():
    Path("model.py").write_text(MODEL)
    for name, rows in ROWS.items():
        Path(f"{name}.csv").write_text("\n".join(map(str, ["y", *rows, ""])))
    run("fit model.py north.csv --holder north --num-draws 300 --seed 0 -o first")
    words = "--holder east --num-draws 300 --seed 0 --robust 0.1 --widen 1.5"
    run(f"update first model.py east.csv {words} -o relayed.safetensors")
    rng = np.random.default_rng(0)
    draws = {"b": rng.normal(size=(40, 2, 3)).astype("float32"), ".chain": np.arange(40) // 20}
    flagtorch.read_draws(draws | {".weight": rng.random(40)}).save("weighted.safetensors")
    relayed = flagtorch.Reservoir.load("relayed.safetensors")
    Autoencoder(1, max_epochs=2, hidden=4).train_on(relayed, 0).save("autoencoder.safetensors")

    run(f"study init study --model model.py --address {ADDRESS} --num-draws 600")
    for name in ROWS:
        words = f"--name {name} --address {ADDRESS} --certificate study/ca.pem"
        run(f"holder init {name} model.py {name}.csv {words}")
    for name in ("north", "east", "west"):
        run(f"study add study {name} --key {name}/key.pub")
    run("study withdraw study west")
    Coordinator(Study(Path("study")), Direct(Holder(Path(n)) for n in ("north", "east"))).run()
    run("study add study south --key south/key.pub")
    Study(Path("study")).record("timeout", "south", reason="it did not come online")
    settings = Path("south/holder.json")
    settings.write_text(settings.read_text().replace(str(Path.cwd()) + os.sep, ""))


def dump(name, values):
    lines = (f" {json.dumps(key)}: {json.dumps(values[key])}" for key in sorted(values))
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    dump("names.json", interface.names())
    dump("flags.json", interface.flags())
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_files()
        paths = [*Path().glob("[rw]*.safetensors"), *Path("study/stages").iterdir()]
        expected = {path.as_posix(): contents(flagtorch.Reservoir.load(path)) for path in paths}
        relayed = flagtorch.Reservoir.load("relayed.safetensors")
        expected["latent"] = Autoencoder.load("autoencoder.safetensors").embed(relayed)[:5].tolist()
        dump("stored.json", expected)
        private = ("key", "server.key", ".lock")
        unused = ("first", "north*", "east*", "west*")
        copytree(".", HERE / "stored", ignore=ignore_patterns(*private, *unused))
