"""Mistakes of use get a notice, and their sound neighbours none."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

import flagtorch
from flagtorch import FlagtorchWarning


def rows(seed, count=40):
    x, noise = torch.randn(2, count, generator=torch.Generator().manual_seed(seed)).double()
    return {"x": x, "y": 0.5 + x + noise}


def regression(link=lambda v: v, scale=lambda x: x, effects=False, factor=None):
    def model(x, y):
        a, b = (pyro.sample(name, dist.Normal(0.0, 5.0)) for name in "ab")
        if factor:
            pyro.factor("extra", factor(b, y))
        with pyro.plate("rows", len(y)):
            u = pyro.sample("u", dist.Normal(0.0, 0.3)) if effects else 0.0
            pyro.sample("y", dist.Normal(link(a + b * scale(x)) + u, 1.0), obs=y)

    return model


@pytest.fixture(scope="module")
def first():
    return flagtorch.fit(regression(), rows(0), num_draws=4000, seed=0)


def notices(stage, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always", category=FlagtorchWarning) as caught:
        stage(*arguments, num_draws=2000, seed=0, **options)
    return [str(w.message) for w in caught if w.category is FlagtorchWarning]


MISTAKES = {
    "does not depend on the data": regression(factor=lambda b, y: -b.square()),
    "centres or scales the data": regression(scale=lambda x: (x - x.mean()) / x.std()),
    "goes through": regression(link=torch.nn.functional.softplus),
}
SOUND = {
    "the same model": regression(),
    "a factor that is a likelihood": regression(factor=lambda b, y: -(b - y[0]).square() / 50),
    "fixed constants": regression(scale=lambda x: (x - 0.1) / 1.1),
}


@pytest.mark.parametrize("text", MISTAKES)
def test_a_mistake_is_named(first, text):
    (notice,) = notices(flagtorch.update, first, MISTAKES[text], rows(1))
    assert text in notice


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_model_gets_no_notice(first, name):
    assert notices(flagtorch.update, first, SOUND[name], rows(1)) == []


def test_effects_of_rows_are_named_before_they_are_sent():
    model, data = regression(effects=True), rows(0, 4)
    (notice,) = notices(flagtorch.fit, model, data)
    assert "'u' has an element for each observed row" in notice
    assert notices(flagtorch.fit, model, data, local=["u"]) == []


def test_the_same_rows_in_any_order_are_noticed_with_no_trace_of_them(first):
    turned = {name: values.flip(0) for name, values in rows(0).items()}
    (notice,) = notices(flagtorch.update, first, regression(), turned)
    assert "count twice" in notice
    other = flagtorch.fit(regression(), rows(2, 55), num_draws=4000, seed=0).report
    assert first.report.settings["links"] == other.settings["links"]
    assert first.report.settings.keys() == other.settings.keys()
