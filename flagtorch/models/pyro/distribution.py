"""A reservoir as a Pyro distribution, and as the same prior in PyMC, NumPyro and Stan."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Transform, biject_to, transform_to

from flagtorch import runtime
from flagtorch.batching.capture import released
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.exclusion import exclusive
from flagtorch.files import PathLike
from flagtorch.models.portable import Portable, portable
from flagtorch.numerics.random import Random
from flagtorch.priors.fitting import Fitting, paper_prior
from flagtorch.priors.interface import Options
from flagtorch.priors.kernels import Kernel, LocalKernel
from flagtorch.priors.regions import fit_regions
from flagtorch.priors.synthetic import ROWS_GAP_DOUBTED, of_module
from flagtorch.reservoir import Reservoir
from flagtorch.synthetic.pair import LearnedRows
from flagtorch.variables import supports as known
from flagtorch.variables.draws import Draws
from flagtorch.variables.layout import Variable
from flagtorch.variables.rounded import unrounded
from flagtorch.variables.static import StaticVariables

MATCHED_DRAWS, SAME_DRAWS = 16, 1e-6
NOTABLE_LOSS = 0.1  # in mean log density: a shift of almost half a standard deviation in all


class _JointSupport(constraints.Constraint):
    """Several variables' supports, side by side in one vector."""

    event_dim = 1

    def __init__(self, static: StaticVariables, each: Mapping[str, Any]) -> None:
        self.static, self.each = static, each

    def check(self, value: Tensor) -> Tensor:
        parts = self.static.layout.split(value, raw=False).items()
        checks = [self.each[n].check(v).reshape(*value.shape[:-1], -1) for n, v in parts]
        return torch.cat(checks, -1).all(-1)


@biject_to.register(_JointSupport)
@transform_to.register(_JointSupport)
class _JointTransform(Transform):
    domain = constraints.real_vector
    bijective = True

    def __init__(self, support: _JointSupport) -> None:
        super().__init__()
        self.codomain, self.static = support, support.static

    def _each(self, flat: Tensor, raw: bool, apply: Any) -> Tensor:
        parts = self.static.layout.split(flat, raw).items()
        done = [apply(self.static.transforms[name], part) for name, part in parts]
        return torch.cat([part.reshape(*flat.shape[:-1], -1) for part in done], -1)

    def _call(self, x: Tensor) -> Tensor:
        return self._each(x, True, lambda t, part: t(part))

    def _inverse(self, y: Tensor) -> Tensor:
        return self._each(y, False, lambda t, part: t.inv(part))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._each(x, True, lambda t, part: t.log_abs_det_jacobian(part, t(part))).sum(-1)

    def forward_shape(self, shape: Any) -> Any:
        return (*shape[:-1], sum(math.prod(v.shape) for v in self.static.layout.variables.values()))

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-1], self.static.layout.width)


def _order_of(theirs: Draws, own: Draws) -> Tensor:
    """Find each column of the draws that synthetic rows were learned for among these columns."""
    if theirs.points.shape == own.points.shape:
        a, b = (draws.points[:: max(1, len(own) // MATCHED_DRAWS)] for draws in (theirs, own))
        order = torch.cdist(a.T.to(b), b.T, p=1).argmin(1)
        if own.points[:, order].allclose(theirs.points.to(b), atol=SAME_DRAWS):
            return order
    raise FlagtorchError(
        "These synthetic rows were made for other draws, variables or supports. Give FittedPrior "
        "the same reservoir, with just the variables that the model has, and state their supports."
    )


class FittedPrior(TorchDistribution):
    """The density fitted to a reservoir's draws, as a prior for a sampler of your own.

    It is a Pyro distribution over one vector, which holds the constrained values of all the
    variables in the order of `reservoir.labels`. In a Pyro model, write
    `shared = prior.unpack(pyro.sample("shared", prior))`. For other languages, see `to_pymc`,
    `to_numpyro` and `to_stan`.

    Args:
        reservoir: The draws to fit.
        kernel: A `LocalKernel`, `ShrinkageKernel` or `OrdinaryKernel`, or a module from
            `synthetic_rows`. The default is the smooth fit that does best on held-out draws, whose
            density is cheap. With a kernel at each draw, as under a bandwidth below 1, a density
            costs time in proportion to the number of draws. Such a kernel cannot be exported, nor
            can synthetic rows.
        supports: For a variable, its support: a torch constraint, a name such as "positive", or a
            `(low, high)` pair. The default is the support that the reservoir records, or else one
            that is inferred from the draws.
        seed: The seed of the fit. It does not set the draws of `sample`.

    Attributes:
        exported: The prior that PyMC, NumPyro and Stan get, a mixture of Gaussians in transformed
            coordinates. Its `loss` is how far its mean log density at held-out draws falls short of
            flagtorch's best fit. Print it to see both the form and the loss.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    @exclusive()
    def __init__(
        self,
        reservoir: Reservoir,
        kernel: Kernel | LearnedRows | None = None,
        supports: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        if stray := [name for name in supports or () if name not in reservoir.names]:
            raise FlagtorchError(f"supports names {listing(stray)}, which the reservoir lacks.")
        each = {n: known.infer(reservoir.supports.get(n), reservoir[n]) for n in reservoir}
        # brms's coefficients are unbounded, even if all their draws are positive.
        free = (n for n in reservoir if n.startswith("b_") and n not in reservoir.supports)
        for name, stated in {**dict.fromkeys(free, "real"), **(supports or {})}.items():
            each[name] = known.parse(name, stated, reservoir.shapes[name], reservoir.device)
        self.reservoir, self._stated, self._seed = reservoir, dict(supports or {}), seed
        variables = [Variable.continuous(n, s, each[n], True) for n, s in reservoir.shapes.items()]
        self._support = _JointSupport(StaticVariables(variables, each), each)
        self.transform, self.dtype = _JointTransform(self._support), torch.get_default_dtype()
        reservoir = unrounded(reservoir, {v.name: v.kind for v in variables})[0]
        points = self.transform.inv(reservoir.matrix())
        labels = self._support.static.layout.labels
        if not points.isfinite().all():
            outside = labels[int((~points.isfinite()).any(0).nonzero()[0])]
            raise FlagtorchError(f"Draws of {outside!r} lie outside its support. Correct supports.")
        given = reservoir.weights, reservoir.chains, labels, reservoir.log_density
        draws = self._draws = Draws.from_rows(points, *given)
        kernel = self._kernel = LocalKernel() if kernel is None else kernel
        self._order = torch.arange(draws.dim, device=points.device)  # of the prior's columns
        with runtime.isolated(seed, -1, reservoir.device) as rng:
            if isinstance(kernel, LearnedRows):
                self._order, own = _order_of(kernel.pair.task.draws, draws), kernel.pair.task.draws
                fitting = Fitting.of(own, Options(kernel=LocalKernel()), [fit_regions])
                rows = of_module(kernel, fitting.rank(rng).chosen, fitting.scores.held, rng)
                self._prior = fitting.prior(rows)
                if rows.gap > ROWS_GAP_DOUBTED:
                    notice(
                        f"The synthetic rows do not explain the draws: their own draws differ by "
                        f"{rows.gap:.2f} standard deviations. Check the model and the data."
                    )
            elif isinstance(kernel, LocalKernel):
                fitting = Fitting.of(draws, Options(kernel=kernel))
                self._prior = fitting.prior(fitting.rank(rng).chosen)
            else:
                self._prior = paper_prior(kernel, draws, False, rng)
        super().__init__(event_shape=torch.Size([len(reservoir.labels)]), validate_args=False)

    @property
    def support(self) -> Any:
        return self._support

    def unpack(self, value: Tensor) -> dict[str, Tensor]:
        """Split a value of this distribution into its named variables.

        Args:
            value: A tensor of shape `[..., elements]`, as from `sample` or `pyro.sample`.

        Returns:
            For each variable, a tensor with those leading axes and then the variable's own shape.
        """
        return self._support.static.layout.split(value, raw=False)

    def pack(self, values: Mapping[str, Tensor]) -> Tensor:
        """Join named variables into a value of this distribution. It is the inverse of `unpack`.

        Args:
            values: A tensor for each of the reservoir's variables. All have the same leading axes,
                if any, and then their own shapes.

        Returns:
            A tensor of shape `[..., elements]`.
        """
        parts = []
        for name, variable in self._support.static.layout.variables.items():
            part = torch.as_tensor(values[name])
            parts.append(part.reshape(*part.shape[: part.ndim - len(variable.shape)], -1))
        return torch.cat(parts, -1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw from the fitted prior. `torch.manual_seed` makes the draws repeatable.

        Args:
            sample_shape: The leading axes of the result, such as `(1000,)`. The default gives one
                draw.

        Returns:
            A tensor of shape `[*sample_shape, elements]`, in the dtype that was torch's default
                when the prior was made.
        """
        rng = Random(int(torch.randint(2**62, ())), self._prior.draws.points.device)
        with released():
            raw = self._prior.sample(math.prod(sample_shape), rng)[:, self._order.argsort()]
        return self.transform(raw).reshape(*sample_shape, -1).to(self.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density of constrained values. It is minus infinity outside the support.

        Args:
            value: A tensor of shape `[..., elements]`, as from `sample` or `pack`.

        Returns:
            A tensor with the leading axes of `value`.
        """
        flat = value.reshape(-1, value.shape[-1]).double()
        raw = self.transform.inv(flat)
        total = self._prior.log_prob(raw[:, self._order]) - self.transform.log_abs_det_jacobian(
            raw, flat
        )
        total = total.where(self._support.check(flat) & ~total.isnan(), -math.inf)
        return total.reshape(value.shape[:-1]).to(value.dtype)

    @property
    def exported(self) -> Portable:
        """The prior that PyMC, NumPyro and Stan get. Print it to see its form and its `loss`."""
        return self._portable

    @cached_property
    def _portable(self) -> Portable:
        kernel, stored = self._kernel, self.reservoir.supports
        if isinstance(kernel, LearnedRows):
            raise FlagtorchError(
                "Synthetic rows resemble the earlier holders' real rows, so they are never "
                "exported. Leave kernel out, or use this prior in Pyro."
            )
        if not isinstance(kernel, LocalKernel) or kernel.bandwidth not in (None, 1):
            raise FlagtorchError("A kernel at each draw cannot be exported. Leave kernel out.")
        if unknown := [n for n in stored if stored[n] == "bounded" and n not in self._stated]:
            raise FlagtorchError(
                f"{listing(unknown)} has bounds that a reservoir does not store. Give them, as in "
                f"supports={{{unknown[0]!r}: (low, high)}} or --supports NAME=LOW,HIGH."
            )
        with runtime.isolated(self._seed, -1, self.reservoir.device) as rng:
            found = portable(self._draws, self._support.static, self._support.each, kernel, rng)
        guessed = [
            f"{name} ({variable.kind})"
            for name, variable in found.static.layout.variables.items()
            if variable.kind != "real" and name not in (*stored, *self._stated)
        ]
        if guessed:
            notice(
                f"The draws suggest the supports {listing(guessed)}, and the prior is zero outside "
                "them. If one is wrong, state it with supports= or --supports, as 'real' or bounds."
            )
        if found.loss > NOTABLE_LOSS:
            notice(f"The exported prior is {found}. flagtorch.update would be more accurate.")
        return found

    def to_pymc(self, name: str = "shared") -> dict[str, Any]:
        """Add the prior to a PyMC model. Call it inside `with pm.Model():`.

        The model gets one free vector, and each of the reservoir's variables as a
        `pm.Deterministic` of that vector, with its labels.

        Args:
            name: The name of the free vector.

        Returns:
            The reservoir's variables by name, to use in the likelihood.
        """
        from flagtorch.models.pymc.distribution import sample

        return sample(self.exported, self.reservoir, name)

    def to_numpyro(self, name: str = "shared") -> dict[str, Any]:
        """Add the prior to a NumPyro model. Call it inside the model's function.

        The model gets one sample site, a vector, and each of the reservoir's variables as a
        deterministic site.

        Args:
            name: The name of the sample site.

        Returns:
            The reservoir's variables by name, to use in the likelihood.
        """
        from flagtorch.models.numpyro.distribution import sample

        return sample(self.exported, name)

    def to_stan(self, path: PathLike) -> list[Path]:
        """Write the prior as Stan functions, with a file of their data and a file for brms.

        Args:
            path: The file for the functions, which must end in `.stan`. The data go beside it with
                the ending `.json`, and the code for brms with the ending `.R`.

        Returns:
            The paths of those three files.
        """
        from flagtorch.models.stan.export import write

        return write(self.exported, self.reservoir, path)
