"""Stress studies: how estimates and costs respond to the optimiser, the budget and the network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.experiment import Experiment
from experiments.plots import stress_plot
from experiments.simulation import Counting, experiment_from, run_simulation
from experiments.simulation_result import Simulation
from fedsim.results.figures import render
from fedsim.results.formatting import csv_text, number
from fedsim.results.page import Section
from fedsim.results.wording import leading_estimator
from fedsim.storage import write_atomically

_MEASURES = ["rounds", "bias", "coverage", "bytes", "simulated_seconds", "unconverged", "failed"]


@dataclass(frozen=True)
class Sweep:
    """Every optimiser is crossed with every budget, and "oneshot" needs none."""

    optimizers: Sequence[str] = ("newton", "fedavg", "oneshot")
    budgets: Sequence[int] = (8, 12, 30)
    drop_rates: Sequence[float] = (0.0, 0.2)
    latencies: Sequence[float] = (0.1,)

    def methods(self) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {
            f"{name}, budget {budget}": {"federation": {"optimizer": name, "max_rounds": budget}}
            for name, budget in product(self.optimizers, self.budgets)
            if name != "oneshot"
        }
        return found | (
            {"oneshot": {"federation": {"protocol": "oneshot"}}}
            if "oneshot" in self.optimizers
            else {}
        )

    def added_to(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        grid = {"network.drop_rate": list(self.drop_rates), "network.latency": list(self.latencies)}
        return {**settings, "methods": self.methods(), "grid": {**settings.get("grid", {}), **grid}}


def stress(
    scenario: Any = "paper",
    *,
    out: str | Path,
    replicates: int | None = None,
    optimizers: Sequence[str] = Sweep.optimizers,
    budgets: Sequence[int] = Sweep.budgets,
    drop_rates: Sequence[float] = Sweep.drop_rates,
    latencies: Sequence[float] = Sweep.latencies,
    parameters: Mapping[str, Any] | None = None,
    address: str | None = None,
    cpus: int | None = None,
    progress: Counting | None = None,
    **settings: Any,
) -> Simulation:
    """Run `simulate` over a sweep, and also write `stress.csv` and `stress.png`."""
    swept = Sweep(optimizers, budgets, drop_rates, latencies).added_to(settings)
    experiment = experiment_from(scenario, replicates, parameters, swept)
    return run_stress(experiment, Path(out), address, cpus, progress)


def run_stress(
    experiment: Experiment,
    folder: Path,
    address: str | None,
    cpus: int | None,
    progress: Counting | None,
) -> Simulation:
    def findings(simulation: Simulation) -> list[Section]:
        table, section = stress_table(experiment, simulation.measures), Section("Against rounds")
        write_atomically(folder / "stress.csv", csv_text(table))
        if "rounds" in table:
            plot = stress_plot(
                table.dropna(subset="rounds"), experiment.cells[0].study.analysis.level
            )
            write_atomically(folder / "stress.png", render(plot, "png"))
            section.figure(plot, "Bias, coverage, bytes and simulated time against rounds")
        return [section.table(shown(table))]

    return run_simulation(experiment, folder, address, cpus, False, progress, findings)


def stress_table(experiment: Experiment, measures: pd.DataFrame) -> pd.DataFrame:
    """One row for each cell: its leading estimator, and the mean of its first effect."""
    rows = []
    for cell in experiment.cells:
        own = measures[(measures.cell == cell.name) & (measures.level == "mean")]
        estimator, settings = leading_estimator(set(own.estimator)), cell.study.federation
        own = own[(own.estimator == estimator) & (own.effect == cell.study.effects[0])].set_index(
            "measure"
        )
        others = [
            f"{k}={v}"
            for k, v in cell.factors.items()
            if k not in ("method", "network.drop_rate", "network.latency")
        ]
        network = cell.study.network
        row = {
            "method": ", ".join([cell.factors["method"].split(",")[0], *others]),
            "budget": settings.max_rounds,
            "network": f"loss {network.drop_rate:g}, latency {network.latency:g} s",
            "estimator": estimator,
        }
        for name in [name for name in _MEASURES if name in own.index]:
            row[name], row[f"{name}_mcse"] = own.value[name], own.mcse[name]
        rows.append(row)
    return pd.DataFrame(rows)


def shown(table: pd.DataFrame) -> pd.DataFrame:
    plain = table.loc[:, ~table.columns.str.endswith("_mcse")].rename(
        columns=lambda c: c.replace("_", " ")
    )
    return plain.map(
        lambda x: (f"{x:,.0f}" if x.is_integer() else number(x)) if isinstance(x, float) else x
    )
