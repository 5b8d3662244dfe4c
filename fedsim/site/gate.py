"""The disclosure gate. Every reply passes it, inside the site, before it is encoded."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from estimators.learners.base import ROWS_PER_PARAMETER
from estimators.models.basis import GRID, SHAPES
from estimators.models.composite import Blend, Opaque, SideBySide
from estimators.models.linear import Linear
from estimators.models.trees import Trees
from estimators.nuisance import Piecewise, extent
from fedsim import limits
from fedsim.errors import DisclosureError
from fedsim.protocol import messages as m
from fedsim.protocol.board import Board
from fedsim.protocol.shapes import declared_shape
from fedsim.study.schema import SitePolicy

_MOST_TEXTS = 2 * limits.COLUMNS
_LONGEST_TEXT = 600
_KNOTS = frozenset(np.round(GRID, 9).tolist())
_REPLIES: dict[type, type] = {m.Describe: m.Description, m.Prepare: m.Readiness}


class Gate:
    """Checks one reply against a policy and the board. It is never shown the rows."""

    def __init__(self, site: str, policy: SitePolicy, board: Board) -> None:
        self._site, self._policy, self._board = site, policy, board
        self._fewest: int | None = None
        self._opaque = False

    def admit(self, request: m.Request, reply: m.Reply) -> m.Stamp:
        """Label the reply for the ledger, or raise `DisclosureError`."""
        _require(
            type(reply) is _REPLIES.get(type(request), m.Summaries), "an undeclared kind of reply"
        )
        if isinstance(reply, m.Description):
            self._description(reply)
        elif isinstance(reply, m.Readiness):
            self._readiness(reply)
        elif isinstance(reply, m.Summaries):
            self._summaries(request, reply)
        return m.Stamp(self._fewest, self._opaque)

    def _rests_on(self, rows: int, what: str, remedy: str = "") -> None:
        if rows < self._policy.min_cell:
            _require(False, f"{what} from fewer than {self._policy.min_cell} patients", remedy)
        self._fewest = rows if self._fewest is None else min(rows, self._fewest)

    def _counts(self, counts: Iterable[int]) -> None:
        for count in counts:
            if count not in (0, m.FEW):
                self._rests_on(count, "a count")

    def _description(self, reply: m.Description) -> None:
        _texts([*reply.problems, *reply.notes, *reply.left_out, *reply.controls])
        self._counts([reply.rows, *reply.left_out.values()])
        asked = {name for block in self._board.reading.blocks for name in block}
        _require(reply.columns.keys() <= asked and len(reply.controls) <= 2, "an undeclared column")
        for column in reply.columns.values():
            levels = column.levels or {}
            self._counts([column.blank])
            numbers = (column.mean, column.variance)
            _require(all(type(number) is float for number in numbers), "an undeclared shape")
            if any(numbers) or column.filled:
                self._rests_on(column.filled, "a column's summary")
            _require(
                len(levels) <= limits.CATEGORIES
                and column.spellings.keys() == levels.keys()
                and all(len(text) <= limits.LABEL_LENGTH for text in column.spellings.values()),
                "labels of an identifier or free text",
            )
            for count in levels.values():
                self._rests_on(count, "a label")

    def _readiness(self, reply: m.Readiness) -> None:
        _texts([*reply.alone, *reply.in_pool, *reply.notes])
        _require(len(reply.arm_rows) == 2, "an undeclared shape")
        self._counts([reply.rows, *reply.arm_rows])
        setup = self._board.setup
        for (number, kind, depth), seen in reply.seen.items():
            shape = (2, *extent((kind, depth), setup.recipes[number], setup.intervals))
            _require(seen.shape == shape and seen.dtype == bool, "an undeclared shape")

    def _summaries(self, request: m.Request, reply: m.Summaries) -> None:
        _texts([*reply.notes, *reply.declined.values()])
        for key, statistic in reply.statistics.items():
            shape = declared_shape(request, key, self._board, self._site)
            _require(statistic.values.shape == shape, "an undeclared statistic or shape")
            self._rests_on(statistic.rows, "a sum")
            if key[0] in ("gradient", "cross", "slopes"):
                _parameters(statistic.values, statistic.rows)
        for models in reply.models.values():
            _require(isinstance(request, m.FitLocal | m.Regress), "a model that was not asked for")
            most = max(recipe.folds for recipe in self._board.setup.recipes)
            _require(len(models) <= most, "an undeclared shape")
            for model in models:
                self._model(model)

    def _model(self, model: Any) -> None:
        if isinstance(model, Piecewise | Blend | SideBySide):
            for inner in model.models.values() if isinstance(model, Piecewise) else model.models:
                self._model(inner)
        elif isinstance(model, Linear):
            self._rests_on(model.rows, "a regression")
            _require(model.coefficients.shape[1:] == (len(model.terms),), "an undeclared shape")
            _parameters(model.coefficients, model.rows)
            factors = [factor for term in model.terms for factor in term]
            agreed = all(f[1] in SHAPES and round(f[2], 9) in _KNOTS for f in factors)
            _require(agreed, "a knot that is not on the agreed grid")
        elif isinstance(model, Trees):
            self._rests_on(model.smallest_leaf, "a leaf", "Raise the learner's smallest leaf size.")
            on_grid = model.threshold.dtype.kind == "i" and model.threshold.max() <= len(GRID)
            _require(bool(on_grid), "a threshold that is not on the agreed grid")
        else:
            _require(isinstance(model, Opaque), "an undeclared kind of model")
            self._opaque_model(model)

    def _opaque_model(self, model: Opaque) -> None:
        _require(
            not model.holds_rows or self._policy.allow_row_models,
            f"a {model.name}, which holds its training rows",
            "Choose another learner. For synthetic data, set `privacy.allow_row_models` and "
            "`privacy.allow_opaque`, if the site's own policy lets you.",
        )
        _require(
            self._policy.allow_opaque,
            f"a {model.name}, which cannot be exported as plain data",
            "Choose another learner, or set `privacy.allow_opaque = true` if the site's own policy "
            "lets you.",
        )
        self._rests_on(model.rows, "a model")
        self._opaque = True


def _require(holds: bool, what: str, remedy: str = "") -> None:
    if not holds:
        raise DisclosureError(f"its disclosure rules refuse to send {what}. {remedy}".strip())


def _parameters(values: Any, rows: int) -> None:
    if values.shape[-1] > rows // ROWS_PER_PARAMETER:
        used = np.count_nonzero(values, axis=-1).max(initial=0)
        _require(
            used <= rows // ROWS_PER_PARAMETER,
            "a regression with more parameters than a third of its patients",
            "Use fewer covariates.",
        )


def _texts(texts: list[str]) -> None:
    short = all(isinstance(text, str) and len(text) <= _LONGEST_TEXT for text in texts)
    _require(short and len(texts) <= _MOST_TEXTS, "long or many texts")
