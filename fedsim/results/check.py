"""What `fedsim check` found."""

from dataclasses import dataclass, field

import pandas as pd

from fedsim.formatting import bullets, text_table, wrap
from fedsim.results.tables.baseline import LEGEND, baseline_parts
from fedsim.results.wording import SERIOUS


@dataclass(frozen=True)
class Check:
    """What stops a study (`problems`), what it should know (`warnings`), counts by site
    (`patients`), and the `baseline` table. The first `serious` warnings can change the answer.
    `further_rows` says what became of the rows of further tables and of windows."""

    problems: list[str]
    warnings: list[str]
    patients: pd.DataFrame
    baseline: pd.DataFrame = field(default_factory=pd.DataFrame)
    serious: int = 0
    further_rows: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> str:
        """The text that `fedsim check` prints."""
        tables = [self.patients, self.further_rows, *baseline_parts(self.baseline, sites_at_once=3)]
        parts = [
            *(text_table(table) for table in tables if len(table)),
            wrap(LEGEND) if len(self.baseline) else "",
            bullets("Warnings", self.warnings[self.serious :]),
            bullets(SERIOUS, self.warnings[: self.serious]),
            bullets("Problems", self.problems) or "No problem stops this study.",
        ]
        return "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self.summary()
