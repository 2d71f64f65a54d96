"""Write the pinned interface and the stored files: `python -m tests.release.record COMMIT`.

Run it in a checkout of that release, never with the code under test. All data are made up.
"""

import json
import os
import sys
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
from tests.release import HERE, interface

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
GROUPS = {
    "north": {"x": 1.0, "y": -0.5},
    "east": {"y": 0.5, "z": 2.0},
    "south": {"z": 1.0, "x": 0.0},
}
GROUP_MODEL = """import pyro
import pyro.distributions as dist


def model(g, y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("sites", int(g.max()) + 1):
        a = pyro.sample("a", dist.Normal(mu, 1.0))
    pyro.sample("y", dist.Normal(a[g], 1.0).to_event(1), obs=y)
"""
SIMULATOR = """from torch.distributions import Normal

import flagtorch

model = flagtorch.LogLikelihood(
    lambda x, y: -((x - y) ** 2).sum() / 2, priors={"x": Normal(0.0, 1.0)}, batched=False
)
"""
SIMULATED = "fit simulator.py north.csv --max-evaluations 80 --num-draws 2000 --resume calls.jsonl"
# The stages of 26c57e2 whose reports' keys are pinned, by the file that each wrote.
STAGES = {
    "first": "fit groups.py g_north.csv --holder north",
    "labelled": "update first.safetensors groups.py g_east.csv --holder east",
    "parent": "fit model.py north.csv --holder north",
    "east": "update parent.safetensors model.py east.csv --holder east",
    "south": "update parent.safetensors model.py south.csv --holder south",
    "combined": "combine east.safetensors south.safetensors --parent parent.safetensors",
    "imported": "update chains.csv model.py east.csv --new scale",
    "graph": "update parent.safetensors model.py east.csv --neighbors 8 --refresh 0.5 --chains 16",
}


class Direct:
    """A network that hands each request straight to its holder."""

    def __init__(self, holders):
        self.holders, self.waiting = {holder.settings.name: holder for holder in holders}, []

    def online(self):
        return set(self.holders)

    def send(self, request, timeout):
        self.waiting.append(self.holders[request.holder].answer(request))

    def replies(self):
        replies, self.waiting = self.waiting, []
        return replies


def contents(reservoir):
    """All that a reservoir holds, as JSON has it."""
    found = {"fingerprint": reservoir.fingerprint(), "shapes": list(reservoir.shapes.items())}
    found |= {"supports": reservoir.supports, "imported": reservoir.imported}
    found["chains"] = None if reservoir.chains is None else reservoir.chains.tolist()
    if getattr(reservoir, "dims", None):
        found |= {"coords": reservoir.coords, "dims": reservoir.dims}
    found["history"] = [asdict(stage) for stage in reservoir.history]
    return json.loads(json.dumps(found))


def run(words):
    assert main(words.split()) == 0


def write_rows():
    Path("model.py").write_text(MODEL)
    for name, rows in ROWS.items():
        Path(f"{name}.csv").write_text("\n".join(map(str, ["y", *rows, ""])))


def make_relative(holder):
    settings = Path(holder, "holder.json")
    settings.write_text(settings.read_text().replace(str(Path.cwd()) + os.sep, ""))


def write_555187f():
    """Each of these two returns what to keep beside the files, and which files to leave out."""
    write_rows()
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
    make_relative("south")
    latent = Autoencoder.load("autoencoder.safetensors").embed(relayed)[:5].tolist()
    return {"latent.json": {"latent": latent}}, ("first", "north*", "east*", "west*")


def run_stage(name, out):
    run(f"{STAGES[name]} --num-draws 1500 --seed 0 -o {out}")
    return interface.keys_of(flagtorch.Reservoir.load(out))


def write_26c57e2():
    from flagtorch.federation.gathering import ParallelCoordinator

    write_rows()
    Path("groups.py").write_text(GROUP_MODEL)
    Path("simulator.py").write_text(SIMULATOR)
    for name, rows in GROUPS.items():
        Path(f"g_{name}.csv").write_text("g,y\n" + "".join(f"{g},{y}\n" for g, y in rows.items()))
    draws = enumerate(np.random.default_rng(0).normal(size=400))
    Path("chains.csv").write_text(".chain,x\n" + "".join(f"{i // 100},{x:.4f}\n" for i, x in draws))
    keys = {name: run_stage(name, f"{name}.safetensors") for name in STAGES}
    run(f"{SIMULATED} --seed 0 -o simulated")

    words = f"--address {ADDRESS} --insecure"
    run(f"study init study --model groups.py --parallel --rounds 2 --num-draws 1500 {words}")
    for name in GROUPS:
        run(f"holder init h_{name} groups.py g_{name}.csv --name {name} {words}")
        run(f"holder trust h_{name} study/study.pub")
        make_relative(f"h_{name}")
    for name in ("north", "east"):
        run(f"study add study {name}")
    holders = Direct(Holder(Path(f"h_{name}")) for name in ("north", "east"))
    ParallelCoordinator(Study(Path("study")), holders).run()
    Study(Path("study")).result()
    kept = {"keys.json": keys | {"documented": interface.documented_keys()}}
    return kept, ("west*", "simulated", "graph.*", "imported.*")


def dump(path, values):
    lines = (f" {json.dumps(key)}: {json.dumps(values[key])}" for key in sorted(values))
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(commit):
    home = HERE / commit
    home.mkdir()
    dump(home / "names.json", interface.names())
    dump(home / "flags.json", interface.flags())
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        kept, unused = globals()[f"write_{commit}"]()
        private = ("key", "*.key", ".lock", "__pycache__")
        copytree(".", home / "stored", ignore=ignore_patterns(*private, *unused))
        os.chdir(home / "stored")
    paths = [path for path in Path().rglob("*.safetensors") if path.stem != "autoencoder"]
    kept["stored.json"] = {p.as_posix(): contents(flagtorch.Reservoir.load(p)) for p in paths}
    for name, values in kept.items():
        dump(home / name, values)


if __name__ == "__main__":
    record(sys.argv[1])
