"""A site's rows as a plug-in step sees them."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from estimators.arrays import FloatArray, IntArray
from fedsim.errors import InputError
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Records
from fedsim.kernel.contributions import Array
from fedsim.kernel.plugins import PluginRows, relayed_so_far
from fedsim.kernel.steps import Relayed
from fedsim.kernel.supplies import SharedState, provider
from fedsim.tables.comparing import compared_by_label
from fedsim.tables.labels import fold

_ONLY_IN_TARGET = "A target reads its covariates alone, unless `data.sources` lists it too."


class Rows(PluginRows):
    """The patients that the study analyses at one site. Every array has one value for each.

    Rows with a blank treatment, time or event, or not past the landmark, are left out already.
    `len(rows)` counts the rest.

    Example:
        >>> def contribute(self, rows):
        ...     return {"old_and_treated": (rows["age"] > 70) & rows.treated}
    """

    def __init__(
        self, records: Records, reading: Reading, state: SharedState, chosen: IntArray
    ) -> None:
        self._records = records
        self._reading = reading
        self._state = state
        self._chosen = chosen

    def __len__(self) -> int:
        return len(self._chosen)

    @property
    def treated(self) -> Array:
        """True in the treated arm."""
        return self._role(self._records.arm, "treatment") > 0

    @property
    def time(self) -> FloatArray:
        """Follow-up, as in the file: not rounded to the grid."""
        return self._role(self._records.time, "time")

    @property
    def event(self) -> Array:
        """True where follow-up ended in the event."""
        return self._role(self._records.event, "event") > 0

    def __getitem__(self, name: str) -> Array:
        """A covariate or a mediator: numbers, with NaN for a blank, or else labels in lower case,
        with "" for a blank. Comparisons ignore letter case, and take "yes" for 1.

        Args:
            name: Its name in the study.
        """
        variables = {fold(own): values for own, values in self._records.variables.items()}
        if fold(name) not in variables:
            raise InputError(self._why_absent(fold(name)))
        values = variables[fold(name)]
        numbers = values.numbers[self._chosen]
        if values.is_numeric:
            return compared_by_label(numbers)
        places = np.nan_to_num(numbers, nan=-1).astype(int)
        return compared_by_label(np.array([*values.labels, ""])[places])

    def relayed(self, output: Relayed[Any]) -> dict[str, Array]:
        """The totals that the coordinator has relayed here, by the site that they came from.

        Args:
            output: The `Relayed` output of an earlier step.
        """
        return relayed_so_far(self._state, output)

    def _why_absent(self, asked: str) -> str:
        """It quotes the study's own names alone, since a plug-in chooses what it asks for."""
        reading = self._reading
        roles = {reading.treatment: "treated", reading.event: "event"}
        for name, attribute in (roles | dict.fromkeys(reading.time, "time")).items():
            if name and fold(name) == asked:
                return f"a plug-in asks for column '{name}' by name. Use `rows.{attribute}`."
        if reading.identifier and fold(reading.identifier) == asked:
            return f"a plug-in asks for the identifier '{reading.identifier}', which none may read."
        for name in (name for name in reading.features if fold(name) == asked):
            return f"a plug-in asks for the mediator '{name}'. {_ONLY_IN_TARGET}"
        return (
            "a plug-in asks for a column that is not among its covariates and mediators: "
            f"{', '.join(self._records.variables)}. Add it to `variables.covariates`."
        )

    def _role(self, values: FloatArray | None, role: str) -> FloatArray:
        reading = self._reading
        if not (reading.treatment if role == "treatment" else reading.event):
            keys = "`treatment`" if role == "treatment" else "`time` and `event`"
            raise InputError(f"a plug-in asks for its {role}. Name {keys} under [variables].")
        if values is None:
            raise InputError(
                f"a plug-in asks for its {role}, which it does not have. Ask only sites that have "
                f"that column. {_ONLY_IN_TARGET}"
            )
        return values[self._chosen]

    def _with_outcomes_moved(self) -> Self:
        own = self._records
        time, event = (None if x is None else np.roll(x, 1) for x in (own.time, own.event))
        moved = replace(own, time=time, event=event)
        return type(self)(moved, self._reading, self._state, self._chosen)

    def _take(self, rows: Array) -> Self:
        return type(self)(self._records, self._reading, self._state, self._chosen[rows])


@provider
def plugin_rows(records: Records, reading: Reading, state: SharedState) -> PluginRows:
    return Rows(records, reading, state, np.arange(records.rows))
