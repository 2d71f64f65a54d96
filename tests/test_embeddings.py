import os
import subprocess
import sys

import lightning
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchError, FlagtorchWarning, KnnGraph, Reservoir
from flagtorch.embeddings import Autoencoder, ReservoirDataModule
from flagtorch.federation.folders import free_port
from flagtorch.sampling.moves.carry import CarryMove
from flagtorch.sampling.moves.graph import GraphMove
from flagtorch.sampling.moves.swap import SwapMove
from tests.helpers import command, location_model
from tests.test_sampling import Harness

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


@pytest.fixture(scope="module")
def coil():
    """A thin closed curve in 12 dimensions, which no plane shows without crossings."""
    generator = torch.Generator().manual_seed(0)
    angles = 6.28 * torch.rand(3000, 1, generator=generator) * torch.arange(1, 7)
    points = torch.cat([angles.sin(), angles.cos()], 1)
    return Reservoir.from_draws({"x": points + 0.02 * torch.randn(3000, 12, generator=generator)})


@pytest.fixture(scope="module")
def trained(coil):
    return Autoencoder(2, max_epochs=30).train_on(coil, seed=0)


@pytest.mark.parametrize("encoder", ["trained", "untrained", "constant"])
def test_no_encoder_changes_the_posterior(encoder):
    harness = Harness()
    embedding = Autoencoder(1, max_epochs=5 if encoder == "trained" else 0)
    if encoder == "constant":
        embedding = lambda points: torch.zeros(len(points), 1)  # noqa: E731
    anchors = harness.anchors(False, embedding)
    for move in (GraphMove, CarryMove, SwapMove):
        harness.check(move(anchors))


def test_it_keeps_neighbours_better_than_a_plane(coil, trained):
    def reach(latent):
        neighbours = KnnGraph(10).table(latent.double()).long()
        return (coil["x"][neighbours] - coil["x"][:, None]).norm(dim=2).mean()

    assert reach(trained.embed(coil)) < 0.7 * reach(flagtorch.PCA(2)(coil.matrix()))


@pytest.mark.filterwarnings("ignore::flagtorch.VerdictWarning")
def test_it_trains_itself_quietly(coil, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    module, state = Autoencoder(2, max_epochs=2, use_likelihood=True), torch.get_rng_state()
    options = {"kernel": flagtorch.OrdinaryKernel(0.02), "graph": KnnGraph(8, embedding=module)}
    options["sampler"] = flagtorch.GraphSampler(0.1, warmup=2, carry=True)
    data = {"y": coil["x"][0], "noise": 1.0}
    result = flagtorch.update(coil, location_model, data, num_draws=1000, seed=0, **options)
    assert result.report.settings["moves"] == "carry" and module.trained
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")
    assert torch.equal(state, torch.get_rng_state())
    with pytest.warns(FlagtorchWarning, match="Do not send it on"):
        module.save("private")


def test_files_warm_starts_and_mismatches(coil, trained, tmp_path, standard):
    trained.save(tmp_path / "a")
    assert torch.equal(Autoencoder.load(tmp_path / "a").embed(coil), trained.embed(coil))
    coil.save(tmp_path / "r")
    assert (
        command(
            "embed",
            tmp_path / "r",
            "--start",
            tmp_path / "a",
            "--max-epochs",
            1,
            "-o",
            tmp_path / "b",
        )
        == 0
    )
    change = Autoencoder.load(tmp_path / "b").embed(coil) - trained.embed(coil)
    assert 0 < change.norm() < 0.5 * trained.embed(coil).norm()
    with pytest.raises(FlagtorchError, match="trained on the variables"):
        trained.embed(standard)
    with pytest.raises(FlagtorchError, match="not a flagtorch autoencoder"):
        Autoencoder.load(tmp_path / "r")


def test_divergence_is_an_error(coil):
    with pytest.raises(FlagtorchError, match="diverged"):
        Autoencoder(2, learning_rate=1e3).train_on(coil, seed=0)


def test_whole_chains_are_held_out():
    chains = torch.arange(2000) // 250
    data = ReservoirDataModule(Reservoir.from_draws({"x": torch.randn(2000, 2)}, chains=chains))
    assert set(chains[data.held_index].tolist()) == {3, 7}
    assert not {3, 7} & set(chains[data.train_index].tolist())


def test_under_a_users_trainer(coil, tmp_path):
    module = Autoencoder(2)
    trainer = lightning.Trainer(max_epochs=1, default_root_dir=tmp_path, accelerator="cpu")
    trainer.fit(module, ReservoirDataModule(coil))
    restored = Autoencoder.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert torch.equal(restored.embed(coil), module.embed(coil)) and restored.trained


@pytest.mark.slow
def test_under_two_process_ddp(coil, tmp_path):
    coil.save(tmp_path / "r")
    (tmp_path / "train.py").write_text(
        "import lightning, flagtorch\n"
        "from flagtorch.embeddings import Autoencoder, ReservoirDataModule\n"
        "module, data = Autoencoder(2), ReservoirDataModule(flagtorch.Reservoir.load('r'))\n"
        "trainer = lightning.Trainer(max_epochs=1, accelerator='cpu', devices=2, strategy='ddp')\n"
        "trainer.fit(module, data)\n"
        "module.save(f'rank{trainer.global_rank}')\n"
    )
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    subprocess.run(
        [sys.executable, "train.py"], cwd=tmp_path, env=loopback, check=True, timeout=200
    )
    first, second = (Autoencoder.load(tmp_path / f"rank{rank}").embed(coil) for rank in (0, 1))
    assert torch.equal(first, second)
