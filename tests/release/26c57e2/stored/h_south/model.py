import pyro
import pyro.distributions as dist


def model(g, y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("sites", int(g.max()) + 1):
        a = pyro.sample("a", dist.Normal(mu, 1.0))
    pyro.sample("y", dist.Normal(a[g], 1.0).to_event(1), obs=y)
