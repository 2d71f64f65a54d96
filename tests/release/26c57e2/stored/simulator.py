from torch.distributions import Normal

import flagtorch

model = flagtorch.LogLikelihood(
    lambda x, y: -((x - y) ** 2).sum() / 2, priors={"x": Normal(0.0, 1.0)}, batched=False
)
