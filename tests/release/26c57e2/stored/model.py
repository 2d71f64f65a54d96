import pyro
import pyro.distributions as dist

COLUMNS = {"y": ["y"]}


def model(y):
    x = pyro.sample("x", dist.Normal(0, 1))
    pyro.sample("scale", dist.LogNormal(0, 1))
    pyro.sample("y", dist.Normal(x, 1).expand(y.shape).to_event(2), obs=y)
