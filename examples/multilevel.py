"""A multilevel model whose second year drops one clinic and brings two new ones."""

import numpy as np
import pyro
import pyro.distributions as dist

import flagtorch


def model(clinic, y):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = pyro.sample("spread", dist.LogNormal(0.0, 0.5))
    with pyro.plate("clinics", int(clinic.max()) + 1):
        level = pyro.sample("level", dist.Normal(mean, spread))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(level[clinic], 1.0), obs=y)


rng = np.random.default_rng(0)
levels = {"north": 1.0, "south": 2.5, "east": 1.8, "west": 0.2, "harbour": 2.0, "hill": 3.0}


def year(clinics):
    clinic = np.repeat(np.arange(len(clinics)), 8)
    y = rng.normal(np.array([levels[name] for name in clinics])[clinic])
    return {"data": {"clinic": clinic, "y": y}, "coords": {"clinics": clinics}, "seed": 0}


first = flagtorch.fit(model, **year(["north", "south", "east", "west"]), holder="year 1")
second = year(["hill", "south", "north", "harbour", "east"])
both = flagtorch.update(first, model, **second, holder="year 2")
print(both.report, both.summary(), sep="\n")
