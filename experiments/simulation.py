"""Simulation studies: running one, its result, and replaying one replicate."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from experiments.experiment import Experiment, load_experiment
from experiments.measures import summarize
from experiments.paper_table import latex, paper_table
from experiments.replicate import federation_of
from experiments.runner import run_missing
from experiments.store import Store
from fedsim.api import analyze_federation
from fedsim.errors import InputError
from fedsim.results.result import Result
from fedsim.results.summary import bullets
from fedsim.results.wording import ESTIMATORS, csv_text, number, text_table
from fedsim.storage import locked, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fedsim.results.page import Section

Counting = Callable[[int, int], None]
"""Is told how many pieces of work are done, and how many there are."""

_MOST_PANELS = 12
_MOST_INTERVALS = 2000  # in one panel


@dataclass(frozen=True, eq=False)
class Simulation:
    """`measures` is `summary.csv`. `failures` has the cell, replicate and cause of each."""

    measures: pd.DataFrame
    failures: pd.DataFrame
    folder: Path
    _experiment: Experiment = field(repr=False)
    _store: Store = field(repr=False)

    def summary(self) -> str:
        parts = [
            self._headline(),
            text_table(paper_table(self.measures)) if self._succeeded else "",
        ]
        return "\n\n".join(filter(None, [*parts, bullets("Warnings", self._warnings())]))

    def replicates(self) -> pd.DataFrame:
        """One row for each cell, replicate, estimator and effect."""
        cells = self._experiment.cells
        frames = [
            self._store.read(cell.name, effect) for cell in cells for effect in cell.study.effects
        ]
        return pd.concat(frames, ignore_index=True)

    def plot_zip(self) -> "Figure":
        """The first effect of the first few cells and estimators."""
        from experiments.plots import zip_plot

        panels: dict[str, pd.DataFrame] = {}
        for cell in self._experiment.cells[:_MOST_PANELS]:
            rows = self._store.read(cell.name, cell.study.effects[0]).dropna(subset="truth")
            for name, own in rows.groupby("estimator", sort=False):
                title = f"{ESTIMATORS[name]}, {cell.study.effects[0]}\n{cell.name}"
                panels[title] = own[["estimate", "se", "truth", "level"]].head(_MOST_INTERVALS)
        if not panels:
            raise InputError("A zip plot needs a scenario whose truth is known.")
        return zip_plot(dict(list(panels.items())[:_MOST_PANELS]))

    def plot_lollipop(self) -> "Figure":
        from experiments.plots import lollipop_plot

        return lollipop_plot(self.measures, self._experiment.cells[0].study.analysis.level)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from fedsim.results.page import Section, fragment

        return fragment([self._performance(), Section("Warnings").bullets(self._warnings())])

    @property
    def _succeeded(self) -> bool:
        return bool((self.measures.measure == "estimate").any())

    def _headline(self) -> str:
        experiment = self._experiment
        cells = f" in each of {len(experiment.cells)} cells" * (len(experiment.cells) > 1)
        return (
            f"{experiment.replicates} replicates of {experiment.name}{cells}; {len(self.failures)} "
            "failed. Monte Carlo errors are in brackets."
        )

    def _warnings(self) -> list[str]:
        causes = Counter(zip(self.failures.cell, self.failures.error, strict=True))
        found = [
            f"{cell}: {count} replicates failed: {cause}"
            for (cell, cause), count in causes.most_common(20)
        ]
        texts = {
            "unconverged": "{}: a shared model did not converge in a share {} of replicates.",
            "sources_left_out": "{}: on average {} sources were left out of a role.",
        }
        rows = self.measures[self.measures.measure.isin(texts) & (self.measures.value > 0)]
        return found + list(
            dict.fromkeys(
                texts[r.measure].format(r.cell, number(r.value, 2)) for r in rows.itertuples()
            )
        )

    def _performance(self) -> "Section":
        from fedsim.results.page import Section

        section = Section("Performance").text(
            "For pairs, the bias is the mean over pairs, and the other measures are medians. "
            "Monte Carlo errors are in brackets."
        )
        return section.table(paper_table(self.measures)) if self._succeeded else section

    def _write(self, first: "list[Section]", plots: bool) -> None:
        from fedsim.results.figures import render
        from fedsim.results.page import Section, page

        write_atomically(self.folder / "summary.csv", csv_text(self.measures))
        write_atomically(self.folder / "failures.csv", csv_text(self.failures))
        figures = {}
        if self._succeeded:
            write_atomically(self.folder / "table.tex", latex(paper_table(self.measures)))
            figures = {"lollipop": self.plot_lollipop()} if plots else {}
            figures |= (
                {"zip": self.plot_zip()}
                if plots and (self.measures.measure == "bias").any()
                else {}
            )
        shown = Section("Plots")
        for name, figure in figures.items():
            write_atomically(self.folder / f"{name}.png", render(figure, "png"))
            shown.figure(figure, f"The {name} plot", "png")
        every = self.measures.map(lambda cell: number(cell, 4) if isinstance(cell, float) else cell)
        sections = [
            *first,
            self._performance().table(every, "Every measure"),
            shown,
            Section("Warnings").bullets(self._warnings()),
            Section("Settings").code(json.dumps(self._experiment.identity, indent=1), "Experiment"),
        ]
        alert = f"{len(self.failures)} replicates failed." * bool(len(self.failures))
        text = page(f"Simulation of {self._experiment.name}", [self._headline()], sections, alert)
        write_atomically(self.folder / "report.html", text)


def simulate(
    scenario: Any,
    *,
    out: str | Path,
    replicates: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    address: str | None = None,
    cpus: int | None = None,
    actors: bool = False,
    progress: Counting | None = None,
    **settings: Any,
) -> Simulation:
    """Run, resume or extend a simulation study in the folder `out`.

    `scenario` is a built-in's name, an experiment file, a `Scenario` or its class, or a function
    `draw(rng, ...)`. `parameters` go to it. Further keywords are keys of an experiment file:
    `seed`, `grid`, `methods`, `truth`, or any section of a study.
    """
    experiment = experiment_from(scenario, replicates, parameters, settings)
    return run_simulation(experiment, Path(out), address, cpus, actors, progress)


def replay(
    scenario: Any,
    replicate: int,
    *,
    cell: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Result:
    """Run one replicate of `simulate` in this process, with the same numbers and a full result."""
    return replay_of(experiment_from(scenario, None, parameters, settings), replicate, cell)


def replay_of(experiment: Experiment, replicate: int, cell: str | None) -> Result:
    return analyze_federation(federation_of(experiment.cell(cell), replicate)[0], None, False, None)


def experiment_from(
    scenario: Any,
    replicates: int | None,
    parameters: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
) -> Experiment:
    given = {"replicates": replicates, "scenario": parameters}
    return load_experiment(
        scenario, {**settings, **{k: v for k, v in given.items() if v is not None}}
    )


def run_simulation(
    experiment: Experiment,
    folder: Path,
    address: str | None,
    cpus: int | None,
    actors: bool,
    progress: Counting | None,
    findings: "Callable[[Simulation], list[Section]] | None" = None,
) -> Simulation:
    """`findings` gives sections that open the report, in place of the usual plots."""
    if cpus is not None and cpus < 1:
        raise InputError("The limit on CPUs must be at least 1.")
    with locked(folder):
        store = Store(folder, experiment)
        run_missing(
            experiment, store, address, cpus, actors, progress or (lambda done, total: None)
        )
        failures = pd.concat(
            [
                store.read(cell.name, None)[["cell", "replicate", "error"]]
                for cell in experiment.cells
            ]
        )
        result = Simulation(summarize(experiment, store), failures, folder, experiment, store)
        result._write(findings(result) if findings else [], plots=findings is None)
    return result
