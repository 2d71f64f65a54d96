"""Call a plain function as it expects to be called: by batch or by draw, in torch or NumPy."""

import hashlib
import inspect
import math
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flagtorch.batching.batched import agree_roughly, chunk_limits
from flagtorch.calls.journal import Call, Row, is_finite, named
from flagtorch.calls.ledger import Ledger, as_call
from flagtorch.calls.workers import Task
from flagtorch.errors import FlagtorchError, forget, listing, notice
from flagtorch.models import data as holder_data
from flagtorch.models.data import Kept
from flagtorch.models.torch_tools import CastTensors, torch_settings

Values = Mapping[str, Tensor]  # with draws first

LEAST_ROWS = 8  # in a batch; fewer are all overhead
USUAL_CALLS = 30_000  # a stage with no cap makes at least so many
LONG_WAIT = 600  # seconds


class Function:
    """A user's function with its data. `names` are those `offered` variables that it takes."""

    def __init__(
        self, fn: Callable[..., Any], offered: list[str], given: Any, device: torch.device
    ) -> None:
        self.fn, self.names, self.given, self.device = fn, offered, given, device
        self.data = data = holder_data.prepare(given, device)
        self.has_tables = Kept.TABLES in holder_data.ways_to_keep(given)
        self.not_finite = holder_data.not_finite(data)
        parameters = inspect.signature(fn).parameters
        own = [n for n, p in parameters.items() if p.kind is not p.VAR_KEYWORD]
        self.packed = bool(own) and own[0] not in (*offered, *data)
        self.data_packed = self.packed and own[1:] == ["data"] and "data" not in data
        if not self.packed and len(own) == len(parameters):
            self.names = [name for name in offered if name in own]
            holder_data.check_arguments(fn, dict.fromkeys(self.names) | data)

    def arguments(self, arrays: bool, tables: bool) -> dict[str, Any]:
        data = holder_data.prepare(self.given, self.device, Kept.TABLES) if tables else self.data
        return (
            holder_data.map_tensors(lambda tensor: tensor.cpu().numpy(), data) if arrays else data
        )

    def task(self, values: dict[str, Any], data: dict[str, Any]) -> Task:
        """Return the call as a task that needs no flagtorch, so a worker need not install it."""
        if self.data_packed:
            return partial(self.fn, values, data)
        return (
            partial(self.fn, values, **data) if self.packed else partial(self.fn, **values, **data)
        )


class InBatches:
    """Calls a function that takes a batch of draws, and returns a log likelihood for each."""

    def __init__(
        self, function: Function, numpy: bool | None, probes: Values, ledger: Ledger
    ) -> None:
        self.function, self.budget = function, ledger.budget
        self.device = next(iter(probes.values())).device
        largest = max((len(t) for t in holder_data.tensors(function.data) if t.ndim), default=1)
        # A plain function reuses no buffer, so it is given half the room.
        room, most = chunk_limits(self.device)
        self.rows = min(max(room // (2 * 8 * max(largest, 1)), LEAST_ROWS), most // 2)
        self._find_convention(numpy, probes)
        if function.not_finite and not self(probes).isfinite().any():
            raise function.not_finite

    def _find_convention(self, numpy: bool | None, probes: Values) -> None:
        """Find by trial the form in which the function takes its arguments.

        The order is tensors, tensors with casts, and arrays; then the same with tables left as
        tables.
        """
        failures, ways = list[Exception](), [(False, False), (False, True), (True, False)]
        for tables, way in product(sorted({False, self.function.has_tables}), ways):
            self.arrays, self.casts = way
            if numpy in (None, self.arrays):
                self.data = self.function.arguments(self.arrays, tables)
                try:
                    with warnings.catch_warnings(action="ignore"):  # it may not be the form
                        result = self._result(probes)
                    if self.arrays or isinstance(result, Tensor) or numpy is False:
                        forget(failures)
                        return
                except Exception as error:
                    failures.append(error)
        raise FlagtorchError(
            f"The log likelihood failed with {type(failures[0]).__name__}: {failures[0]}. It gets "
            f"{listing(probes)} with draws on the first axis. If it takes one draw, give "
            f"LogLikelihood batched=False.{holder_data.text_hint(self.function.data)}"
        ) from failures[0]

    def _result(self, values: Values) -> Any:
        self.budget.spend(len(next(iter(values.values()))))
        # Copies, so that a function which writes to its arguments cannot move the chains.
        copies = {
            n: v.clone().cpu().numpy() if self.arrays else v.clone() for n, v in values.items()
        }
        task = self.function.task(copies, self.data)
        with torch_settings(torch.float64, False), np.errstate(all="ignore"):
            if self.casts:
                with CastTensors(torch.float64, self.device):
                    return task()
            return task()

    def __call__(self, values: Values) -> Tensor:
        like = next(iter(values.values()))
        result = torch.as_tensor(self._result(values)).to(like)
        if result.shape != (len(like),):
            raise FlagtorchError(
                f"The log likelihood returned shape {tuple(result.shape)} for {len(like)} draws. "
                "Return one value a draw: sum over the data's axes and keep the first. If it takes "
                "one draw, give LogLikelihood batched=False."
            )
        return result

    def verify(self, values: Values) -> None:
        """Raise if a draw's value depends on the other draws in its batch.

        Each draw is evaluated as a pair of copies, so that `.squeeze()` cannot drop the batch axis.
        """
        count = len(next(iter(values.values())))
        alone = [self({n: v[[i, i]] for n, v in values.items()})[0] for i in range(count)]
        if not agree_roughly(self(values), torch.stack(alone), equal_nan=True):
            raise FlagtorchError(
                "The log likelihood of a draw changes with the other draws in the batch, or from "
                "call to call. Keep draws on the first axis, and fix a simulator's seed."
            )


class OneByOne:
    """Calls a function that takes one draw at a time.

    A call that fails gives NaN. The ledger charges each call to the budget, and records it.
    """

    rows = 2**16

    def __init__(
        self, function: Function, numpy: bool | None, probes: Values, ledger: Ledger, pool: Any
    ) -> None:
        self.function, self.ledger, self.arrays = function, ledger, numpy is not False
        self.shapes = {name: tuple(probes[name].shape[1:]) for name in sorted(probes)}
        self.device = next(iter(probes.values())).device
        ledger.begin(self.shapes, _digest(function.data), pool)
        earlier = [call for call in ledger.earlier.values() if math.isfinite(call.value)]
        ledger.budget.spend(bool(earlier))  # as the earlier run did, for a repeat
        first = self._first_call(numpy, [earlier[-1].row] if earlier else self._rows(probes))
        if earlier:
            fault = f"is not what {ledger.journal.path} has for it. Give resume a new name"
            self._require_same(first, earlier[-1], fault)
            return
        began = time.monotonic()
        again = as_call(first.row, ledger.attempt(self._task(first.row)))
        self._notice_wait(time.monotonic() - began)
        self._require_same(first, again, "changes from call to call. Fix the simulator's seed")

    def _first_call(self, numpy: bool | None, rows: list[Row]) -> Call:
        """Return the first call that succeeds among `rows`, and settle the arguments' type.

        Arrays are tried, and then tensors if the type seems to be at fault. A result of minus
        infinity settles nothing, since it may come from a branch that never meets the type.
        """
        failures: list[tuple[Call, BaseException | None]] = []
        for row in rows:
            for self.arrays in (True, False) if numpy is None else (numpy,):
                self.data = self.function.arguments(self.arrays, tables=True)
                outcome = self.ledger.attempt(self._task(row))
                call = as_call(row, outcome)
                if math.isfinite(call.value) or (row is rows[-1] and call.value < 0):
                    self.ledger.failures += [c for c, _ in failures if c.row != row]
                    return call
                failures += [(call, outcome.error)] * math.isnan(call.value)
                if not isinstance(outcome.error, TypeError | AttributeError):
                    break
        call, cause = failures[0]
        if self.function.not_finite and cause is None:
            raise self.function.not_finite
        raise FlagtorchError(
            f"The log likelihood has no value at any of {len(rows)} plausible draw(s), as "
            f"{self.ledger.describe(call)}. It gets one draw of {listing(self.shapes)}, and "
            "returns a number. For a pool of processes, define it at the top level of a module."
        ) from cause

    def _require_same(self, a: Call, b: Call, fault: str) -> None:
        values = torch.tensor([[a.value], [b.value]], dtype=torch.float64, device="cpu")
        if not math.isnan(b.value) and not agree_roughly(values[0], values[1]):
            raise FlagtorchError(f"The log likelihood of a draw {fault}.")

    def _notice_wait(self, seconds: float) -> None:
        if math.isinf(self.ledger.budget.cap) and seconds * USUAL_CALLS > LONG_WAIT:
            notice(
                f"A call takes {seconds:.2g} s, and a stage makes {USUAL_CALLS:,} or more. With "
                "max_evaluations=1000 it would fit a surrogate to that many."
            )

    def _rows(self, values: Values) -> list[Row]:
        parts = [values[name].reshape(len(values[name]), -1) for name in self.shapes]
        return list(map(tuple, torch.cat(parts, 1).tolist()))

    def _task(self, row: Row) -> Task:
        parts = named(row, self.shapes).items()
        values = {
            n: v[()] if self.arrays else torch.tensor(v, device=self.device) for n, v in parts
        }
        return self.function.task(values, self.data)

    def start(self, values: Values) -> None:
        self.ledger.start(filter(is_finite, self._rows(values)), self._task)

    def __call__(self, values: Values) -> Tensor:
        rows = self._rows(values)
        usable = list(filter(is_finite, rows))
        found = dict(zip(usable, self.ledger.values(usable, self._task), strict=True))
        return next(iter(values.values())).new_tensor([found.get(row, -math.inf) for row in rows])

    def stranded(self, values: Values) -> tuple[Values, Tensor] | None:
        """Return the journal's unused draws and values, or None if `values` includes any."""
        unused = self.ledger.unused
        if not unused or any(row in unused for row in self._rows(values)):
            return None
        draws = [named(row, self.shapes) for row in unused]
        stacked = {name: np.stack([draw[name] for draw in draws]) for name in self.shapes}
        found = {name: torch.tensor(part, device=self.device) for name, part in stacked.items()}
        return found, self(found)


def _digest(data: Any) -> str:
    """Hash the data. Objects other than numbers, text and arrays count by their type alone."""

    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return str(sorted((str(key), text(item)) for key, item in value.items()))
        if isinstance(value, list | tuple):
            return str(list(map(text, value)))
        if isinstance(value, Tensor) or hasattr(value, "__array__"):
            array = np.asarray(value.cpu() if isinstance(value, Tensor) else value)
            content = str(array.tolist()).encode() if array.dtype == object else array.tobytes()
            return f"{array.shape} {hashlib.sha256(content).hexdigest()}"
        return repr(value) if isinstance(value, int | float | str) else type(value).__name__

    return hashlib.sha256(text(data).encode()).hexdigest()[:16]
