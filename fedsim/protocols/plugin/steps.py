"""A site's rows as a plug-in step sees them."""

from typing import Any, Self

import numpy as np

from estimators.arrays import FloatArray, IntArray
from fedsim.errors import InputError
from fedsim.intake.records import Records
from fedsim.kernel.contributions import Array
from fedsim.kernel.plugins import PluginRows, relayed_so_far
from fedsim.kernel.steps import Relayed
from fedsim.kernel.supplies import SharedState, provider


class Rows(PluginRows):
    """The patients that the study analyses at one site. Every array has one value for each.

    Rows with a blank treatment, time or event, or not past the landmark, are left out already.
    `len(rows)` counts the rest.

    Example:
        >>> def contribute(self, rows):
        ...     return {"old_and_treated": (rows["age"] > 70) & rows.treated}
    """

    def __init__(self, records: Records, state: SharedState, chosen: IntArray) -> None:
        self._records = records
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
        with "" for a blank.

        Args:
            name: Its name in the study.
        """
        if name not in self._records.variables:
            raise InputError(
                "a plug-in asks for a column that is not among its covariates and mediators: "
                f"{', '.join(self._records.variables)}. Add it to `variables.covariates`."
            )
        values = self._records.variables[name]
        numbers = values.numbers[self._chosen]
        if values.is_numeric:
            return numbers
        return np.array([*values.labels, ""])[np.nan_to_num(numbers, nan=-1).astype(int)]

    def relayed(self, output: Relayed[Any]) -> dict[str, Array]:
        """The totals that the coordinator has relayed here, by the site that they came from.

        Args:
            output: The `Relayed` output of an earlier step.
        """
        return relayed_so_far(self._state, output)

    def _role(self, values: FloatArray | None, role: str) -> FloatArray:
        if values is None:
            raise InputError(
                f"a plug-in asks for its {role}, which it does not have; a target never does. Ask "
                "only sources that have that column."
            )
        return values[self._chosen]

    def _take(self, rows: Array) -> Self:
        return type(self)(self._records, self._state, self._chosen[rows])


@provider
def plugin_rows(records: Records, state: SharedState) -> PluginRows:
    return Rows(records, state, np.arange(records.rows))
