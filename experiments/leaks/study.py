"""Leakage studies: what the parties to a simulated run can learn of each site's patients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from experiments.leaks.plots import leakage_by_epsilon_plot, leakage_plot
from experiments.leaks.trial import ANY_READER, run_trial
from experiments.running.experiment import Experiment, experiment_settings
from experiments.running.privacy_sweeps import epsilon_methods
from experiments.running.runner import run_missing
from experiments.running.store import Store
from experiments.simulation.study import Counting, experiment_from
from fedsim.errors import InputError
from fedsim.formatting import bullets, csv_text, text_table
from fedsim.results.report.figures import render
from fedsim.results.report.page import Section, page
from fedsim.storage.atomic import write_atomically
from fedsim.storage.locks import locked

LEAKAGE_FORMAT = 1
SIZES = (60, 200, 1000)
_REPLICATES = 20
_GROUP = ["cell", "party", "site"]
_SCHEMA = pa.schema(
    {
        **dict.fromkeys(("cell", "party", "site", "reader", "error"), pa.string()),
        **dict.fromkeys(("replicate", "patients", "recovered"), pa.int64()),
        "auc": pa.float64(),
    }
)
_LEAD = (
    "Readers of what each party received were scored against the simulated rows. A patient is "
    "recovered if a reader finds all of their continuous covariates. The AUC is the chance that a "
    "member scores above an outsider: 0.5 is a guess. A clean score says that these readers fail, "
    "and not that every reader would."
)


@dataclass(frozen=True, eq=False)
class Leakage:
    """`table` is `leakage.csv`, with a row for each cell, party, site and reader.

    `recovered` counts patients over all replicates, and `auc` is the mean over them.
    """

    table: pd.DataFrame
    failures: pd.DataFrame

    def worst(self) -> pd.DataFrame:
        """For each cell, party and site: the patients recovered, and the best reader's AUC."""
        recovered = self.table[self.table.reader == ANY_READER][
            [*_GROUP, *self.table.filter(["epsilon"]), "patients", "replicates", "recovered"]
        ]
        best = (
            self.table.dropna(subset="auc").sort_values("auc").drop_duplicates(_GROUP, keep="last")
        )
        return recovered.merge(best[[*_GROUP, "auc", "auc_mcse", "reader"]], how="left")

    def summary(self) -> str:
        """The text that `fedsim leakage` prints."""
        return "\n\n".join(
            filter(None, [text_table(_readable(self.worst())), bullets("Failed", self._causes())])
        )

    def __repr__(self) -> str:
        return self.summary()

    def _causes(self) -> list[str]:
        counts = self.failures.value_counts(["cell", "error"], sort=False)
        return [f"{cell}, {count} replicates: {error}" for (cell, error), count in counts.items()]

    def _write(self, folder: Path) -> None:
        best = Section("The best reader")
        worst = self.worst()
        if "epsilon" in worst:
            plot = leakage_by_epsilon_plot(worst)
            write_atomically(folder / "leakage.png", render(plot, "png"))
            best.figure(plot, "The AUC of membership against ε")
        best.figure(leakage_plot(worst), "The AUC of membership against a site's size")
        sections = [
            best.table(_readable(worst)),
            Section("Every reader").table(_readable(self.table), "Scores by reader"),
            Section("Warnings").bullets(self._causes()),
        ]
        write_atomically(folder / "report.html", page("What leaks", [_LEAD], sections))
        write_atomically(folder / "leakage.csv", csv_text(self.table.assign(format=LEAKAGE_FORMAT)))


def leakage(
    scenario: Any = "small_sites",
    *,
    out: str | Path,
    replicates: int | None = None,
    sizes: Sequence[int] = SIZES,
    epsilons: Sequence[float] = (),
    parameters: Mapping[str, Any] | None = None,
    address: str | None = None,
    cpus: int | None = None,
    progress: Counting | None = None,
    **settings: Any,
) -> Leakage:
    """Measure what the coordinator, a peer site and a reader of results can learn of patients.

    Args:
        scenario: As for `simulate`.
        out: The run folder. The same call resumes or extends it.
        replicates: In each cell. Default: the experiment file's, or 20.
        sizes: The sources are cut down to these numbers of patients, which they take in turn.
        epsilons: Values of `privacy.epsilon`, to compare with each other and with none.
        parameters: For the scenario.
        address: A Ray cluster to join.
        cpus: Use at most this many cores.
        progress: Is called with the count of replicates done, and the total.
        **settings: Keys of an experiment file. Unless they set `privacy.secure` or there is an ε,
            every cell is run with and without it.

    Example:
        >>> found = experiments.leakage(out="runs/c", replicates=1, privacy={"secure": True})
        >>> int(found.worst().recovered.sum())
        0
    """
    return run_leakage(
        leakage_experiment(scenario, replicates, parameters, settings, epsilons),
        sizes,
        Path(out),
        address,
        cpus,
        progress,
    )


def leakage_experiment(
    scenario: Any,
    replicates: int | None,
    parameters: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
    epsilons: Sequence[float] = (),
) -> Experiment:
    settings = {**settings, "methods": epsilon_methods(epsilons)} if epsilons else settings
    named = experiment_settings(scenario, settings)
    grid = named.get("grid", {})
    methods = named.get("methods", {}).values()
    chosen = any(
        f"privacy.{key}" in grid or key in each.get("privacy", {})
        for key in ("secure", "epsilon")
        for each in (named, grid, *methods)
    )
    if not chosen:
        settings = {
            **settings,
            "grid": {**settings.get("grid", {}), "privacy.secure": [True, False]},
        }
    experiment = experiment_from(
        scenario, replicates or named.get("replicates", _REPLICATES), parameters, settings
    )
    if any(cell.study.has_visits or cell.study.has_competing_event for cell in experiment.cells):
        raise InputError(
            "The readers know neither visits, early events nor competing events. Choose a scenario "
            "without them."
        )
    if any(cell.runs_plugin for cell in experiment.cells):
        raise InputError(
            "The readers know the built-in protocols only. Remove `federation.protocol`."
        )
    return experiment


def run_leakage(
    experiment: Experiment,
    sizes: Sequence[int],
    folder: Path,
    address: str | None,
    cpus: int | None,
    progress: Counting | None,
) -> Leakage:
    if min(sizes, default=1) < 1:
        raise InputError("A size must be at least 1.")
    name = f"leakage of {experiment.name}"
    sizes = list(map(int, sizes))
    experiment = replace(
        experiment, identity=experiment.identity | {"scenario": name, "sizes": sizes}
    )
    with locked(folder):
        store = Store(folder, experiment, _SCHEMA)
        work = partial(run_trial, sizes=sizes)
        run_missing(
            experiment, store, address, cpus, False, progress or (lambda done, total: None), work
        )
        rows = store.everything()
        failed = rows.error.notna()
        if failed.all():
            raise InputError(f"Every replicate failed. The first: {rows.error.iloc[0]}")
        table = _scores(rows[~failed])
        budgets = {x.name: x.study.privacy.epsilon for x in experiment.cells}
        if any(budgets.values()):
            table.insert(1, "epsilon", table.cell.map(budgets).astype(float))
        result = Leakage(table, rows[failed][["cell", "replicate", "error"]])
        result._write(folder)
    return result


def _scores(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.groupby([*_GROUP, "reader"], sort=False)
    table = groups.agg(
        patients=("patients", "mean"),
        replicates=("replicate", "count"),
        auc=("auc", "mean"),
        auc_mcse=("auc", "sem"),
    )
    table.insert(2, "recovered", groups.recovered.sum(min_count=1).astype("Int64"))
    table = table.reset_index().assign(patients=lambda t: t.patients.round().astype(int))
    order = table.cell.map({name: place for place, name in enumerate(table.cell.unique())})
    return (
        table.assign(order=order)
        .sort_values(["order", "party", "patients"], kind="stable", ignore_index=True)
        .drop(columns="order")
    )


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.assign(
        auc=table.auc.map("{:.2f}".format), auc_mcse=table.auc_mcse.map("{:.3f}".format)
    )
    shown = shown.astype(object).where(table.notna(), "–")
    return shown.rename(
        columns=lambda name: name.capitalize().replace("Auc", "AUC").replace("_mcse", " ±")
    )
