"""Follow a plain run of a model, to see what each site's distribution was computed from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from flagtorch.models.data import tensors
from flagtorch.models.pyro.execution import Site

# Functions that give a variable another meaning, each under one name.
_LINKS = {name: name for name in ("exp", "log", "tanh", "softplus", "softmax", "sqrt", "logit")}
_LINKS |= {name: name for name in ("abs", "sin", "cos", "relu", "sigmoid", "reciprocal")}
_LINKS |= {"expit": "sigmoid", "logsigmoid": "sigmoid", "log_sigmoid": "sigmoid", "expm1": "exp"}
_LINKS |= {"ndtr": "probit", "erf": "probit", "erfc": "probit", "log_ndtr": "probit"}
_LINKS |= {"square": "power", "pow": "power", "rpow": "exp", "rsqrt": "sqrt", "log1p": "log"}
_LINKS |= {"log_softmax": "softmax"}
_SUMMARIES = {"mean", "nanmean", "median", "quantile", "std", "var", "std_mean", "var_mean"}
_SUMMARIES |= {"min", "max", "amin", "amax"}
_RESCALINGS = {"sub", "subtract", "div", "divide", "truediv", "true_divide", "isub", "itruediv"}
_SUMS = {"sum", "norm", "linalg_norm", "linalg_vector_norm", "dot"}


class Origin(NamedTuple):
    """What a tensor was computed from."""

    paths: frozenset[tuple[str, str]] = frozenset()  # (variable, link); each also has the link ""
    data: bool = False
    summary: bool = False  # whether it is a summary of the rows, such as their mean
    rescaled: bool = False  # whether it is rows that were centred or scaled by such a summary

    def __or__(self, other: "Origin") -> "Origin":  # type: ignore[override]
        flags = (a or b for a, b in zip(self[1:], other[1:], strict=True))
        return Origin(self.paths | other.paths, *flags)  # type: ignore[arg-type]

    @property
    def variables(self) -> set[str]:
        return {name for name, _ in self.paths}

    def through(self, link: str) -> "Origin":
        return self._replace(paths=self.paths | {(name, link) for name in self.variables})


class Flow(TorchFunctionMode):
    """Records the `Origin` of each tensor that is computed during a run of the model.

    It sees only torch's functions, so it loses track of what passes through a Python number.
    """

    def __init__(self, data: Mapping[str, Any], values: Mapping[str, Tensor]) -> None:
        super().__init__()
        # Each tensor is kept, so that no other can take its id.
        self.known = {id(tensor): (tensor, Origin(data=True)) for tensor in tensors(data)}
        self.known |= {id(v): (v, Origin(frozenset({(name, "")}))) for name, v in values.items()}

    def of(self, *parts: Any) -> Origin:
        origin = Origin()
        for tensor in tensors(parts):
            origin |= self.known.get(id(tensor), (None, Origin()))[1]
        return origin

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").strip("_").removeprefix("special_")
        if name.endswith("_like") or name.startswith("new_"):
            return result
        if name == "broadcast_tensors":
            self.known |= {id(b): (b, self.of(a)) for a, b in zip(args, result, strict=True)}
            return result
        origin = self.of(args[:1]) if name.endswith("_as") else self.of(args, kwargs)
        origin = origin.through(_LINKS[name]) if name in _LINKS else origin
        for tensor in tensors([args[0] if name == "setitem" else result]):
            self.known[id(tensor)] = tensor, self._over_rows(name, args, tensor, origin)
        return result

    def _over_rows(self, name: str, args: Any, result: Tensor, origin: Origin) -> Origin:
        first = args[0] if args else None
        if origin.paths or not isinstance(first, Tensor) or not first.is_floating_point():
            return origin
        shrunk = first.ndim > 0 and result.shape[:1] != first.shape[:1]
        if shrunk and name in _SUMMARIES | _SUMS:  # as in a sufficient statistic
            return origin._replace(summary=origin.data and name in _SUMMARIES, rescaled=False)
        if name in _RESCALINGS and self.of(args[1:]).summary and first.numel() > 1:
            own = self.of(first)
            return origin._replace(
                summary=False, rescaled=own.rescaled or (own.data and not own.summary)
            )
        return origin

    def at(self, site: Site) -> Origin:
        """Return the origin of a site's parameters. Logits count as a sigmoid or softmax link."""
        return self._of_distribution(site["fn"])

    def _of_distribution(self, fn: Any) -> Origin:
        origin = Origin()
        for name, part in vars(fn).items():
            if isinstance(part, torch.distributions.Distribution):
                origin |= self._of_distribution(part)
            elif name == "logits" and isinstance(fn, torch.distributions.Categorical):
                origin |= self.of(part).through("softmax")
            elif name == "logits":
                origin |= self.of(part).through("sigmoid")
            else:
                origin |= self.of(part)
        return origin
