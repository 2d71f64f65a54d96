"""One Pyro model of several holders, for comparison with a relay."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from flagtorch.models.data import by_name, run
from flagtorch.models.interface import Pooled
from flagtorch.models.pyro.execution import Site


class _Holder(Messenger):
    """Samples each shared variable once, and gives every other site the holder's number."""

    def __init__(self, number: int, local: Collection[str], shared: dict[str, Tensor]) -> None:
        super().__init__()
        self.number, self.local, self.shared = number, local, shared
        self.pending: str | None = None

    def _pyro_sample(self, site: Site) -> None:
        name, self.pending = site["name"], None
        if site["value"] is not None or site_is_subsample(site) or name in self.local:
            site["name"] = f"{name}@{self.number}"
        elif name in self.shared:
            site["value"], site["stop"] = self.shared[name], True
        else:
            self.pending = name

    def _pyro_post_sample(self, site: Site) -> None:
        if self.pending is not None:
            self.shared[self.pending] = site["value"]


def pool(
    model: Callable[..., Any], holders: Sequence[Mapping[str, Any]], local: Collection[str]
) -> Pooled:
    def pooled(holders: Sequence[Mapping[str, Any]]) -> None:
        shared: dict[str, Tensor] = {}
        for number, data in enumerate(holders):
            with _Holder(number, local, shared):
                run(model, by_name(model, data))

    names = [f"{name}@{number}" for number in range(len(holders)) for name in local]
    return Pooled(model=pooled, data={"holders": list(holders)}, local=names)
