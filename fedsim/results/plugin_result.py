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
from fedsim.results.document.effects import Plain
from fedsim.results.document.file import write_document
from fedsim.results.result import Result
from fedsim.results.text.summary import communication, risks, spending
from fedsim.results.text.wording import SERIOUS, split_warnings


def element_name(name: str, index: tuple[int, ...]) -> str:
    """Such as "survival[1, 3]" for an element of an array."""
    return f"{name}{list(index) if index else ''}"


def _flatten(quantities: Mapping[str, Plain]) -> Iterator[tuple[str, float, float]]:
    """Each number's name, its estimate and its standard error."""
    for name, quantity in quantities.items():
        estimate, se = (np.array(quantity[key], dtype=float) for key in ("estimate", "se"))
        for index in np.ndindex(estimate.shape):
            yield element_name(name, index), float(estimate[index]), float(se[index])


class PluginResult(Result):
    """`tidy` has a row for each number. What only a mediation analysis has is refused by name."""

    def summary(self) -> str:
        serious, other = split_warnings(self.document)
        parts = [
            f"{self.document['protocol']} on {', '.join(self.document['sources'])}:\n"
            + formatting.text_table(self._readable()),
            formatting.bullets(SERIOUS, serious),
            communication(self.document),
            spending(self.document),
            formatting.bullets("Privacy risks", risks(self.document)),
            formatting.bullets("Warnings", other),
        ]
        return "\n\n".join(filter(None, parts))

    def tidy(self) -> pd.DataFrame:
        table = pd.DataFrame(
            _flatten(self.document["quantities"]), columns=["effect", "estimate", "se"]
        )
        table.insert(0, "estimator", self.document["protocol"])
        half = normal_quantile(self.document["level"]) * table.se
        z = (table.estimate / table.se.where(table.se > 0)).abs()
        p_value = z.map(lambda value: erfc(value / sqrt(2)))
        return table.assign(
            lower=table.estimate - half, upper=table.estimate + half, p_value=p_value
        )

    def quantity(self, name: str) -> Any:
        quantities = self.document["quantities"]
        if name not in quantities:
            raise InputError(f"This result has the quantities {', '.join(quantities)}.")
        return np.array(quantities[name]["estimate"], dtype=float)[()]

    def _require_mediation(self) -> NoReturn:
        raise InputError(
            f"This is a result of {self.document['protocol']}, which has no pairs, curves or "
            "plots. Use `tidy()` or `quantity(name)`."
        )

    def _readable(self) -> pd.DataFrame:
        level = formatting.percent(self.document["level"])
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

        report = plugin_report(self.document, self._readable(), folder)
        (folder / "report.html").write_text(report, encoding="utf-8")
        write_document(self.document, folder)
