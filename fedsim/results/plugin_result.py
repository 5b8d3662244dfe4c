"""The result of a plug-in protocol: its quantities, with the run's ledger and warnings."""

from collections.abc import Iterator, Mapping
from math import erfc, sqrt
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from estimators.inference.estimate import normal_quantile
from fedsim import formatting
from fedsim.errors import InputError
from fedsim.results.base import AnyResult
from fedsim.results.contents.whole import PluginContents, QuantityEntry
from fedsim.results.document.file import write_document
from fedsim.results.text.summary import communication, risks, spending
from fedsim.results.wording import SERIOUS


def element_name(name: str, index: tuple[int, ...]) -> str:
    """Such as "survival[1, 3]" for an element of an array."""
    return f"{name}{list(index) if index else ''}"


def _flatten(quantities: Mapping[str, QuantityEntry]) -> Iterator[tuple[str, float, float]]:
    """Each number's name, its estimate and its standard error."""
    for name, quantity in quantities.items():
        estimate = np.array(quantity.estimate, dtype=float)
        se = np.array(quantity.se, dtype=float)
        for index in np.ndindex(estimate.shape):
            yield element_name(name, index), float(estimate[index]), float(se[index])


class _NotOfThisResultError(InputError, AttributeError):
    """For `hasattr` it is a missing attribute, and for a user an error with a remedy."""


class PluginResult(AnyResult):
    """It counts as a `fedsim.Result`, without the methods that only a mediation analysis has.

    `tidy` has a row for each number.
    """

    _contents: PluginContents

    def summary(self) -> str:
        parts = [
            f"{self._contents.protocol} on {', '.join(self._contents.sources)}:\n"
            + formatting.text_table(self._readable()),
            formatting.bullets(SERIOUS, self._contents.serious),
            communication(self._contents),
            spending(self._contents),
            formatting.bullets("Privacy risks", risks(self._contents)),
            formatting.bullets("Warnings", self._contents.other_warnings),
        ]
        return "\n\n".join(filter(None, parts))

    def tidy(self) -> pd.DataFrame:
        table = pd.DataFrame(
            _flatten(self._contents.quantities), columns=["effect", "estimate", "se"]
        )
        table.insert(0, "estimator", self._contents.protocol)
        half = normal_quantile(self._contents.level) * table.se
        z = (table.estimate / table.se.where(table.se > 0)).abs()
        p_value = z.map(lambda value: erfc(value / sqrt(2)))
        return table.assign(
            lower=table.estimate - half, upper=table.estimate + half, p_value=p_value
        )

    def quantity(self, name: str) -> Any:
        quantities = self._contents.quantities
        if name not in quantities:
            raise InputError(f"This result has the quantities {', '.join(quantities)}.")
        return np.array(quantities[name].estimate, dtype=float)[()]

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise _NotOfThisResultError(
            f"This is a result of {self._contents.protocol}, which has no pairs, curves or plots, "
            f"and no `{name}`. Use `tidy()` or `quantity(name)`."
        )

    def _readable(self) -> pd.DataFrame:
        level = formatting.percent(self._contents.level)
        rows = [
            (
                row.effect,
                formatting.number(row.estimate),
                formatting.number(row.se),
                formatting.interval(None if np.isnan(row.se) else (row.lower, row.upper)),
            )
            for row in self.tidy().itertuples()
        ]
        return pd.DataFrame(rows, columns=["Quantity", "Estimate", "SE", f"{level} interval"])

    def _repr_html_(self) -> str:
        from fedsim.results.report.page import Section, fragment

        warnings = Section("Warnings").bullets(self.warnings)
        return fragment([Section("Result").table(self._readable()), warnings])

    def _write_files(self, folder: Path) -> None:
        from fedsim.results.report.analysis import plugin_report

        report = plugin_report(self._contents, self._readable(), folder)
        (folder / "report.html").write_text(report, encoding="utf-8")
        write_document(self.document, folder)
