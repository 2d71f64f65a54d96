"""The ways in which draws give rows away, each in words and with the remedy that suits it."""

from collections.abc import Iterator

from torch import Tensor

from flagtorch.errors import listing
from flagtorch.numerics.random import Random
from flagtorch.priors.synthetic import ROWS_GAP_DOUBTED
from flagtorch.privacy import nearness
from flagtorch.privacy.groups import FEW_ROWS, Dependence
from flagtorch.privacy.result import UNSURE, Finding
from flagtorch.privacy.search import Search, searched_columns
from flagtorch.reservoir import Reservoir

Found = tuple[Tensor | None, Finding]  # with a mask of the rows that it exposes

EARLIER = Finding(
    "relay",
    "These draws are an update. Whoever has the earlier reservoir too can learn more than this.",
    "Give that reservoir as prior, to measure it.",
)


def near_rows(found: Search | None, divided: bool, rng: Random) -> Iterator[Found]:
    if found is None:
        text = "The model fails on made-up rows, so yours could not be searched for."
        yield None, Finding(UNSURE, text, "Judge by the number of rows for each parameter.")
        return
    near = nearness.beyond_chance(nearness.chances(found.real, found.learned, rng))
    if near.any():
        source = "the draws and their prior" if divided else "the draws alone"
        text = (
            f"Rows that were learned from {source} come nearer to {int(near.sum()):,} of yours "
            "than they would by chance."
        )
        remedy = "Pool more rows before you send draws, or keep a network's first layer local."
        yield near, Finding("near", text, remedy)
    if found.gap > ROWS_GAP_DOUBTED:
        text = "The learned rows explain the draws poorly, so a recipient may find many more."
        yield None, Finding(UNSURE, text, "Check that this very model and prior made the draws.")


def few_rows(dependence: Dependence) -> Iterator[Found]:
    """The draws give a weighted mean of such rows, which cannot show how unusual that is."""
    count, parameters = dependence.count, dependence.task.draws.dim
    if FEW_ROWS < count <= min(parameters, nearness.LEAST_ROWS - 1):
        text = (
            f"There are only {count:,} rows for {parameters:,} parameters. The draws show roughly "
            "where they lie, and if they are one person's, that is the person's profile."
        )
        yield None, Finding(UNSURE, text, "Pool more rows before you send draws.")


def small_groups(dependence: Dependence, relayed: bool) -> Iterator[Found]:
    directions, rows = dependence.isolated()
    if not len(directions):
        return
    names = listing(dependence.variables_of(directions))
    text = f"{int(rows.sum()):,} row(s) have a part of {names} to themselves, alone or in a pair."
    if dependence.count <= FEW_ROWS:
        yield rows, Finding("group", text, "Pool more rows before you send draws.")
    elif not relayed and not dependence.made_the_draws(directions):
        text += " The draws do not seem to come from these rows under this model's prior."
        yield None, Finding(UNSURE, text, "If they do, count those rows as exposed.")
    else:
        text += " Its draws give their outcomes away."
        yield rows, Finding("group", text, f"Keep {names} local, or merge the small groups.")


def labels(dependence: Dependence, reservoir: Reservoir) -> Iterator[Found]:
    for name, labels in dependence.group_labels(reservoir).items():
        text = f"{name!r} tells a recipient the effect of each group by name: {listing(labels, 3)}."
        remedy = f"If these labels name people, keep {name!r} local."
        yield None, Finding("label", text, remedy)
    sent = {label for labels in reservoir.coords.values() for label in labels}
    for axis, groups in reservoir.report.groups.items() if reservoir.report else ():
        if left := [label for own in groups.values() for label in own if label not in sent]:
            text = f"The history still names the groups of {axis!r}: {listing(left, 3)}."
            remedy = "If these name people, run the stage again with their effects local."
            yield None, Finding("label", text, remedy)


def unexamined(dependence: Dependence, reservoir: Reservoir) -> Iterator[Found]:
    if names := [name for name in reservoir if name not in dependence.problem.kinds]:
        text = (
            f"The reservoir also holds {listing(names)}, which the model does not sample. Values "
            "that were computed row by row, such as log likelihoods, give the rows away."
        )
        remedy = "Leave those out with Reservoir.select or --select."
        yield None, Finding("unexamined", text, remedy)
    if dependence.other_terms:
        text = f"{dependence.other_terms:,} observation(s) at shorter sites were not examined."
        yield None, Finding("unexamined", text, "If they are few, count them as exposed.")
    if dependence.has_integer_inputs:
        text = "Inputs that are arrays of integers were not searched for."
        yield None, Finding("unexamined", text, "Give measured values as floating-point numbers.")
    elif not searched_columns(dependence.task):
        text = "The rows have no continuous values that could be searched for."
        yield None, Finding("unexamined", text, "Take their totals in each group as known.")
