"""`disclosure`: what a holder's draws give away of the rows that made them."""

import warnings
from dataclasses import replace
from typing import Any

import torch

from flagtorch import runtime
from flagtorch.batching.capture import released
from flagtorch.errors import FlagtorchWarning, notice
from flagtorch.privacy import findings
from flagtorch.privacy.binding import bound, task_for, with_fewer_rows
from flagtorch.privacy.groups import Dependence
from flagtorch.privacy.relay import after_prior
from flagtorch.privacy.result import Disclosure
from flagtorch.privacy.search import search, searched_columns
from flagtorch.progress import phase
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.stage.request import Request
from flagtorch.stage.transfer import ModelLike, require_reservoir


def disclosure(
    reservoir: Reservoir,
    model: ModelLike,
    data: Any = None,
    *,
    prior: Reservoir | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
) -> Disclosure:
    """Find the rows of your data that a recipient of these draws could recover.

    The result is a lower bound on what a recipient can learn, and no guarantee of privacy. It
    describes your rows, so keep it with them. The manual's page "What draws give away" explains the
    checks.

    Args:
        reservoir: The draws that are about to be sent. Variables that they lack count as local.
        model: The Pyro, NumPyro or PyMC model that made them.
        data: This holder's own rows, as the stage was given them.
        prior: The reservoir that this holder updated, if a recipient may have that too.
        coords: The labels along each named axis, by which groups are matched. See `update`.
        dims: For a variable, the names of its axes that are not plates, as in `{"beta": ["term"]}`.
        seed: The same seed gives the same result. The default is a fresh random seed.
        device: Where to compute, "cpu" or "cuda". The default is the GPU if the reservoir or the
            data are on one, and otherwise the CPU.

    Returns:
        An object that prints its findings, and has these members.

            - `exposed` is a Boolean tensor with an element for each row of the data.
            - `rows` lists the numbers of the exposed rows, counted from 0.
            - `share` is the fraction of the rows that are exposed.
            - `findings` is a tuple whose items each have a `kind`, a `text` and a `remedy`.
            - `within(share)` says whether at most that fraction is exposed, and no finding is of
              the kind "unsure".
    """
    require_reservoir("reservoir", reservoir)
    if prior is not None:
        require_reservoir("prior", prior)
        if reservoir.report and reservoir.report.parent != prior.fingerprint():
            notice("The reservoir's history does not name prior as its parent. Check the files.")
    used = reservoir.report.settings if reservoir.report else {}
    request = Request(
        prior=reservoir,
        model=model,
        data=data,
        num_draws=2,
        coords=coords,
        dims=dims,
        power=used.get("power", 1.0),
    )
    where = runtime.resolve_device(device, request.default_device())
    with (
        runtime.isolated(runtime.resolve_seed(seed), -2, where) as rng,
        released(),
        warnings.catch_warnings(action="ignore", category=FlagtorchWarning),  # they are a stage's
    ):
        phase("checking the model")
        request, problem = bound(replace(request, prior=reservoir.to(where)), where)
        task = task_for(request, problem)
        dependence, compared = Dependence(problem, task, rng), searched_columns(task)
        relayed = prior is not None or any(s.parent or s.parts for s in reservoir.history)
        found = [
            *findings.small_groups(dependence, relayed),
            *findings.few_rows(dependence),
            *findings.labels(dependence, reservoir),
            *findings.unexamined(dependence, reservoir),
        ]
        if prior is not None and compared:
            phase("fitting the prior")
            update = replace(request, widen=used.get("widen", 1.0))
            task = after_prior(task, problem, update, prior.to(where), rng)
        elif relayed and compared:
            found.append((None, findings.EARLIER))
        if compared:
            phase("searching for the rows")
            learned = search(with_fewer_rows(task, request, problem), compared, rng)
            found = [*findings.near_rows(learned, prior is not None, rng), *found]
    exposed = torch.zeros(dependence.count, dtype=torch.bool, device="cpu")
    for rows, _ in found:
        exposed |= False if rows is None else rows.cpu()
    return Disclosure(exposed, tuple(finding for _, finding in found))
