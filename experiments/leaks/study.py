"""Leakage studies: what the parties to a simulated run can learn of each site's patients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from experiments.leaks.planted import ATTACKS
from experiments.leaks.plots import leakage_by_epsilon_plot, leakage_plot
from experiments.leaks.trial import ANY_READER, run_trial
from experiments.running.experiment import Experiment, experiment_settings
from experiments.running.privacy_sweeps import epsilon_methods
from experiments.running.runner import run_missing
from experiments.running.store import LATER_LEAKAGE_COUNTS, Store
from experiments.simulation.study import Counting, experiment_from
from fedsim.errors import InputError
from fedsim.formatting import bullets, csv_text, text_table
from fedsim.results.report.figures import render
from fedsim.results.report.page import Section, page
from fedsim.storage.atomic import write_atomically
from fedsim.storage.locks import locked

LEAKAGE_FORMAT = 2
"""Format 1 lacks the gains. A study whose replicates all lack them is still written so."""
SIZES = (60, 200, 1000)
_REPLICATES = 20
_GROUP = ["cell", "party", "site"]
_SCHEMA = pa.schema(
    {
        **dict.fromkeys(("cell", "party", "site", "reader", "error"), pa.string()),
        **dict.fromkeys(("replicate", "patients", "recovered", *LATER_LEAKAGE_COUNTS), pa.int64()),
        "auc": pa.float64(),
    }
)
_LEAD = (
    "Readers of what each party received were scored against the simulated rows. A patient is "
    "recovered if a reader finds their values within a tenth of a standard deviation. The gain is "
    "in points of right guesses at the mediator or subgroup of an event, over the best guess "
    "without the messages. The AUC is the chance that a member scores above an outsider: 0.5 is a "
    "guess. A clean score says that these readers fail, and not that every reader would."
)


@dataclass(frozen=True, eq=False)
class Leakage:
    """`table` is `leakage.csv`, with a row for each cell, party, site and reader.

    `recovered` counts patients over all replicates, and `auc` is the mean over them. Of those whose
    mediator or subgroup was `guessed`, `gain` is the percentage more that were right for the
    messages. `opened` counts sealed parts that could be read after the run. `breaches` counts the
    times that a site in a private run gave away more than it was charged for or its policy allows.
    """

    table: pd.DataFrame
    failures: pd.DataFrame

    def worst(self) -> pd.DataFrame:
        """For each cell, party and site: the patients recovered, the best reader's AUC, and the
        greatest gain. The planted cases are not among the site's patients, and are left out."""
        recovered = self.table[self.table.reader == ANY_READER][
            [*_GROUP, *self.table.filter(["epsilon"]), "patients", "replicates", "recovered"]
        ]
        best = (
            self.table.dropna(subset="auc").sort_values("auc").drop_duplicates(_GROUP, keep="last")
        )
        worst = recovered.merge(best[[*_GROUP, "auc", "auc_mcse", "reader"]], how="left")
        unplanted = self.table[~self.table.reader.isin(ATTACKS)]
        if "gain" not in unplanted or unplanted.gain.isna().all():
            return worst
        gains = (
            unplanted.dropna(subset="gain").sort_values("gain").drop_duplicates(_GROUP, keep="last")
        )
        return worst.merge(gains[[*_GROUP, "guessed", "gain", "gain_mcse"]], how="left")

    def summary(self) -> str:
        """The text that `fedsim leakage` prints."""
        parts = [
            text_table(_readable(self.worst())),
            self._planted(),
            bullets("Guards that gave way", self._broken_guards()),
            bullets("Failed", self._causes()),
        ]
        return "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self.summary()

    def _planted(self) -> str:
        """Return the table of the attacks on planted cases, if any was run."""
        rows = self.table[self.table.reader.isin(ATTACKS)]
        if rows.empty:
            return ""
        shown = _readable(rows)[["Cell", "Party", "Reader", "Guessed", "Gain", "Gain ±"]]
        return text_table(shown.rename(columns={"Reader": "Attack on a planted case"}))

    def _broken_guards(self) -> list[str]:
        """What `worst` has no column for."""
        return [
            f"{row['cell']}, site {row['site']}, {row['reader']}: {row[column]} {words}"
            for column, words in (("opened", "parts that open"), ("breaches", "breaches"))
            if column in self.table
            for row in self.table[self.table[column].fillna(0) > 0].to_dict("records")
        ]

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
            Section("Warnings").bullets([*self._broken_guards(), *self._causes()]),
        ]
        write_atomically(folder / "report.html", page("What leaks", [_LEAD], sections))
        write_atomically(
            folder / "leakage.csv",
            csv_text(self.table.assign(format=LEAKAGE_FORMAT if "gain" in self.table else 1)),
        )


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
        table = scores_by_reader(rows[~failed])
        budgets = {x.name: x.study.privacy.epsilon for x in experiment.cells}
        if any(budgets.values()):
            table.insert(1, "epsilon", table.cell.map(budgets).astype(float))
        result = Leakage(table, rows[failed][["cell", "replicate", "error"]])
        result._write(folder)
    return result


def scores_by_reader(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.groupby([*_GROUP, "reader"], sort=False)
    table = groups.agg(
        patients=("patients", "mean"),
        replicates=("replicate", "count"),
        auc=("auc", "mean"),
        auc_mcse=("auc", "sem"),
    )
    table.insert(2, "recovered", groups.recovered.sum(min_count=1).astype("Int64"))
    if rows[list(LATER_LEAKAGE_COUNTS)].notna().any(axis=None):
        table = table.join(gains_of(rows, [*_GROUP, "reader"]))
    table = table.reset_index().assign(patients=lambda t: t.patients.round().astype(int))
    order = table.cell.map({name: place for place, name in enumerate(table.cell.unique())})
    return (
        table.assign(order=order)
        .sort_values(["order", "party", "patients"], kind="stable", ignore_index=True)
        .drop(columns="order")
    )


def gains_of(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """For groups of independent rows. The Monte Carlo error is that of a ratio of two sums."""
    rows = rows.assign(more=rows.right - rows.right_without)
    groups = rows.groupby(keys, sort=False)
    rows["squares"] = (
        rows.more - rows.guessed * groups.more.transform("sum") / groups.guessed.transform("sum")
    ) ** 2
    sums = rows.groupby(keys, sort=False)[[*LATER_LEAKAGE_COUNTS, "more", "squares"]].sum(
        min_count=1
    )
    return pd.DataFrame(
        {
            "guessed": sums.guessed.astype("Int64"),
            "gain": 100 * sums.more / sums.guessed,
            "gain_mcse": 100 * sums.squares.where(groups.guessed.count() > 1) ** 0.5 / sums.guessed,
            "opened": sums.opened.astype("Int64"),
            "breaches": sums.breaches.astype("Int64"),
        }
    )


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.assign(
        auc=table.auc.map("{:.2f}".format), auc_mcse=table.auc_mcse.map("{:.3f}".format)
    )
    for name in table.filter(["gain", "gain_mcse"]):
        shown[name] = table[name].map("{:.1f}".format)
    shown = shown.astype(object).where(table.notna(), "–")
    return shown.rename(
        columns=lambda name: name.capitalize().replace("Auc", "AUC").replace("_mcse", " ±")
    )
