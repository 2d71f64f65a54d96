"""Models with closed-form answers, and comparisons within Monte Carlo error."""

import inspect

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

from experiments import cases, datasets
from flagtorch.cli import main
from flagtorch.model_file import source_digest
from flagtorch.sampling.settings import SamplingSettings, Window
from flagtorch.stage.plan import Settings
from flagtorch.stage.request import Request
from flagtorch.stage.steps import run_stage

SIGMAS = 4.5


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def staged(settings, prior, model, data=None, *, seed=0, **options):
    """`update`, or `fit` if the prior is None, under other settings of the engine."""
    request = Request(prior=prior, model=model, data=data, settings=settings, **options)
    return run_stage(request, seed, device=None, distributed=None)


def short_windows(steps, **changes):
    """Settings for a brief warm-up in windows and then long chains, unless `changes` say else."""
    brief = {"windows": (Window(8, steps),) * 5, "most_repeats": 0, "least_length": 16}
    forced = {"most_tempering_work": 0, "least_proposal_size": 1.0}
    return Settings(sampling=SamplingSettings(**brief | forced | changes))


def location_model(y, noise):
    x = pyro.sample("x", dist.Normal(0, 10).expand([len(y)]).to_event(1))
    pyro.sample("y", dist.Normal(x, noise).to_event(1), obs=y)


def offset_model(y, noise):
    """The same, with a local offset of variance 1/4 in each coordinate."""
    x = pyro.sample("x", dist.Normal(0, 10).expand([len(y)]).to_event(1))
    shifted = pyro.sample("shifted", dist.Normal(x, 0.5).to_event(1))
    pyro.sample("y", dist.Normal(shifted, noise).to_event(1), obs=y)


def mixture_posterior(weights, centres, covariance, y, variance):
    """Anchor shares, mean and covariance after y ~ Normal(x, variance I); and the log evidence."""
    joint = covariance + variance * torch.eye(len(y))
    logits = weights.log() + dist.MultivariateNormal(centres, joint).log_prob(y)
    shares, gain = logits.softmax(0), covariance @ joint.inverse()
    means = centres + (gain @ (y - centres)[..., None])[..., 0]
    mean = shares @ means
    within = (shares[:, None, None] * gain * variance).sum(0)
    between = ((means - mean).T * shares) @ (means - mean)
    return shares, mean, within + between, float(logits.logsumexp(0))


def assert_moments(draws, mean, variance, size):
    """Means and variances within the error of `size` independent draws."""
    draws = draws.reshape(len(draws), -1).double()
    mean, variance = (torch.as_tensor(v).double().flatten() for v in (mean, variance))
    squares = (draws - mean).square()
    z_mean = (draws.mean(0) - mean) / (variance / size).sqrt()
    z_variance = (squares.mean(0) - variance) / (squares.var(0) / size).sqrt()
    assert z_mean.abs().max() < SIGMAS, f"means are off by {z_mean} standard errors"
    assert z_variance.abs().max() < SIGMAS, f"variances are off by {z_variance} standard errors"


def assert_like(result, truth, size):
    """The moments of each variable's reference draws, whose own noise counts too."""
    for name, draws in truth.items():
        assert_moments(result[name], draws.mean(0), draws.var(0), 1 / (1 / size + 1 / len(draws)))


def worth(report, share=0.5):
    """The size that a stage is held to: that share of the asked-for draws, or more if it claims so.

    A sampler that mixes badly therefore gets no looser a test.
    """
    return max(share * report.num_draws, report.effective_size)


def size_of(reservoir, share=0.5):
    """The same for a relay, counting the noise that came with the prior's draws too."""
    sizes = [worth(stage, share) for stage in reservoir.history]
    sizes += [
        stage.checks.get("prior_effective_size", torch.inf) for stage in reservoir.history[:1]
    ]
    return 1 / sum(1 / size for size in sizes)


def exact_groups(labels, *holders):
    """The mean and covariance of mu ~ Normal(0, 1) and a[label] ~ Normal(mu, 1).

    Each holder maps labels to one measurement of variance 1.
    """
    covariance = torch.ones(len(labels) + 1, len(labels) + 1).double()
    covariance[1:, 1:] += torch.eye(len(labels))
    precision, pull = covariance.inverse(), torch.zeros(len(labels) + 1).double()
    for label, y in (row for rows in holders for row in rows.items()):
        place = labels.index(label) + 1
        precision[place, place] += 1
        pull[place] += y
    covariance = precision.inverse()
    return covariance @ pull, (covariance + covariance.T) / 2


def assert_groups(result, *holders):
    """`result` has every group, and their posterior under `exact_groups`."""
    labels = result.coords[result.dims["a"][0]]
    assert set(labels) == {label for rows in holders for label in rows}
    mean, covariance = exact_groups(labels, *holders)
    draws = result.select("mu", "a").matrix()
    assert_moments(draws, mean, covariance.diag(), size_of(result))
    contrasts = torch.eye(len(mean)).double()[1:] - torch.eye(len(mean))[:1]
    variances = (contrasts @ covariance @ contrasts.T).diag()
    assert_moments(draws @ contrasts.T, contrasts @ mean, variances, size_of(result))


GROUP_MODEL = """import pyro
import pyro.distributions as dist


def model(g, y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("sites", int(g.max()) + 1):
        a = pyro.sample("a", dist.Normal(mu, 1.0))
    pyro.sample("y", dist.Normal(a[g], 1.0).to_event(1), obs=y)
"""


def write_groups(folder, **holders):
    """model.py for `exact_groups`, and a CSV for each holder. Returns the model's digest."""
    (folder / "model.py").write_text(GROUP_MODEL)
    for name, rows in holders.items():
        pd.DataFrame(rows.items(), columns=["g", "y"]).to_csv(folder / f"{name}.csv", index=False)
    return source_digest(GROUP_MODEL.encode(), "model")


def command(*words):
    return main([str(word) for word in words])


def write_heart(shared, folder):
    """model.py and a CSV for each hospital."""
    lines = ["import pyro", "import pyro.distributions as dist", "from torch import Tensor"]
    lines += ["from typing import Any", *map(inspect.getsource, (cases.vector, cases.heart_model))]
    lines += ["model = heart_model", 'LOCAL = ["intercept"]', 'COLUMNS = {"X": "x*"}']
    (folder / "model.py").write_text("\n".join(lines))
    for name, data in datasets.heart(shared).items():
        table = pd.DataFrame(data["X"].numpy()).add_prefix("x").assign(y=data["y"].numpy())
        table.to_csv(folder / f"{name}.csv", index=False)


def write_sites(folder, values):
    """model.py for a normal mean, and a one-row CSV for each site. Returns the model's digest."""
    source = (
        b"import pyro\nimport pyro.distributions as dist\n"
        b"def model(y):\n"
        b"    pyro.sample('y', dist.Normal(pyro.sample('x', dist.Normal(0, 1)), 1), obs=y)\n"
    )
    (folder / "model.py").write_bytes(source)
    for name, value in values.items():
        (folder / f"{name}.csv").write_text(f"y\n{value}\n")
    return source_digest(source, "model")
