"""A user's own steps: how they reach a site, and the stricter gate that they meet there.

A built-in step is trusted to say whose record each value is. A plug-in is not: it gives one value
for each row, and the site checks that this value depends on that row alone.
"""

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from fedsim.disclosure.dominance import is_dominated
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Array, Histogram, Total
from fedsim.kernel.messages import RelayKey
from fedsim.kernel.policy import Policy, refuse_unless
from fedsim.kernel.steps import Gathered, Output, Relayed, Sending, Shape, Summed, outputs_of
from fedsim.kernel.supplies import SharedState

_ROWS_TRIED_ALONE = 6
_FATES: dict[str, type[Output[Any]]] = {kind.fate: kind for kind in (Summed, Gathered, Relayed)}

MISHAPS: Gathered[None] = Gathered(
    "counts of rows that were clipped or failed", (2,), form=Histogram, bound=1.0, portion=0.02
)
"""A further output of every plug-in step in a private run."""
MISHAPS.name = "(mishaps)"


class PluginStep:
    """Subclass this for one round of your own protocol.

    Its attributes are the request, and must be plain data: numbers, text, arrays, lists and
    dictionaries. Its class attributes declare its outputs, as `Summed`, `Gathered` or `Relayed`.

    Example:
        >>> from fedsim.plugins import Summed
        >>> class CountEvents(PluginStep):
        ...     events = Summed("counts of events")
        ...
        ...     def contribute(self, rows):
        ...         return {"events": rows.event}
    """

    def contribute(self, rows: Any) -> Mapping[str, ArrayLike]:
        """What each patient adds to each output: its shape, and then one value for each row.

        It runs at the site, several times and on parts of the rows too. A patient's values may
        depend on their own row, the request and `rows.relayed`, and on no other row.

        Args:
            rows: The site's `Rows`.
        """
        raise NotImplementedError


class PluginRows:
    """What the kernel needs of the rows that a plug-in is shown."""

    def __len__(self) -> int:
        raise NotImplementedError

    def _with_outcomes_moved(self) -> Self:
        """Return the same rows, each with the follow-up of the next."""
        raise NotImplementedError

    def _take(self, rows: Array) -> Self:
        raise NotImplementedError


@declare
@dataclass(frozen=True)
class PluginKey:
    """Names the pickled class of a step. Two classes may have one name."""

    name: str
    number: int


@declare
@dataclass(frozen=True)
class PluginRequest:
    step: PluginKey
    attributes: dict[str, Any]


def relayed_so_far(state: SharedState, output: Output[Any]) -> dict[str, Array]:
    found = {key: value for key, value in state.items() if isinstance(key, RelayKey)}
    return {key.site: value for key, value in found.items() if key.output == output.name}


class PluginAtSite:
    """A plug-in step, rebuilt at a site whose policy allows it."""

    def __init__(self, request: PluginRequest, state: SharedState, policy: Policy) -> None:
        import cloudpickle

        policy.require_plugins(request.step.name)
        if isinstance(state[request.step], bytes):
            state[request.step] = cloudpickle.loads(state[request.step])
        kind = state[request.step]
        self._step = object.__new__(kind)
        self._min_cell = policy.min_cell
        vars(self._step).update(request.attributes)
        # Only plain declarations are taken from it, and before it sees any row.
        self.outputs: dict[str, Output[Any]] = {
            name: _FATES.get(output.fate, Gathered)(
                str(output.words),
                self._shape(output),
                counted="exactly",
                bound=self._number(output.bound),
                portion=self._number(output.portion) or 0.0,
            )
            for name, output in outputs_of(self._step).items()
        }
        for name, output in self.outputs.items():
            output.name = name

    def contributions(self, rows: PluginRows) -> Sending:
        everyone = np.arange(len(rows))
        found = self._contribute(rows, everyone)
        for name, values in found.items():
            self._require_no_dominance(values, self.outputs[name])
        alone = np.unique(np.linspace(0, len(rows) - 1, _ROWS_TRIED_ALONE).astype(int))
        if len(rows) > 1:
            for subset in (everyone[::2], everyone[1::2], *alone[:, None]):
                again = self._contribute(rows, subset)
                refuse_unless(
                    again.keys() == found.keys()
                    and all(_same(again[name], found[name][..., subset]) for name in found),
                    "values that depend on other patients' rows",
                    "Compute each patient's from their own row; ask for means and the like first.",
                )
        moved = self._contribute(rows._with_outcomes_moved(), everyone)
        for name, values in found.items():
            self.outputs[name].outcomes = () if _same(moved[name], values) else None
            yield self.outputs[name](Total(values, everyone))

    def row_by_row(self, rows: PluginRows) -> Sending:
        """For a private run. A fresh copy of the step sees each row alone, so no patient can move
        another's values. A row on which it fails adds nothing, since a refusal would tell of it."""
        step = self._step
        everyone = np.arange(len(rows))
        mishaps = np.ones(len(rows), dtype=int)
        shapes = {name: cast(Shape, output.shape) for name, output in self.outputs.items()}
        found = {name: np.zeros((*shape, len(rows))) for name, shape in shapes.items()}
        for row in everyone:
            self._step = deepcopy(step)
            with suppress(Exception):
                own = self._contribute(rows, everyone[row : row + 1])
                for name, values in own.items():
                    found[name][..., row] = values[..., 0]
                longest = max(np.linalg.norm(x) / self._bound(name) for name, x in own.items())
                mishaps[row] = 0 if longest > 1 + 1e-9 else -1
        yield MISHAPS(Histogram(mishaps, everyone))
        for name, values in found.items():
            yield self.outputs[name](Total(values, everyone))

    def _bound(self, name: str) -> float:
        return cast(float, self.outputs[name].bound)

    def _number(self, declared: Any) -> float | None:
        value = declared(self._step) if callable(declared) else declared
        return None if value is None else float(value)

    def _shape(self, output: Output[Any]) -> Shape:
        shape = output.shape(self._step) if callable(output.shape) else output.shape
        return tuple(map(int, np.atleast_1d(shape)))

    def _contribute(self, rows: PluginRows, chosen: Array) -> dict[str, Array]:
        given = self._step.contribute(rows._take(chosen))
        refuse_unless(
            isinstance(given, Mapping) and given.keys() == self.outputs.keys(),
            "an undeclared output",
            f"`contribute` must return a dictionary of: {', '.join(self.outputs)}.",
        )
        found = {name: np.array(given[name], dtype=float) for name in self.outputs}
        for name, values in found.items():
            output = self.outputs[name]
            refuse_unless(
                values.shape == (*output.shape, len(chosen)),  # type: ignore[misc]
                f"its {output.words} in an undeclared shape",
                f"`{name}` must have the shape {output.shape} and then one value for each row.",
            )
            refuse_unless(
                bool(np.isfinite(values).all()),
                f"its {output.words} with blank or infinite values",
                "Let such rows add zero.",
            )
        return found

    def _require_no_dominance(self, values: Array, output: Output[Any]) -> None:
        """The gate's dominance rule must also hold for what sets an entry apart from a constant."""
        if values.shape[-1] >= 2 * self._min_cell:
            deviations = values - np.median(values, axis=-1, keepdims=True)
            refuse_unless(
                not is_dominated(deviations, self._min_cell),
                f"an entry of its {output.words} from fewer than {self._min_cell} patients",
                "Use coarser groups or intervals.",
            )


def _same(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12 * np.abs(second).max(initial=0)))
