"""Stress studies: how estimates and costs respond to the optimiser, the budgets and the network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.running.experiment import Experiment, experiment_settings
from experiments.running.privacy_sweeps import epsilon_methods
from experiments.simulation.result import Simulation
from experiments.simulation.study import Counting, experiment_from, run_simulation
from experiments.stress_study.plots import epsilon_plot, stress_plot
from fedsim.errors import InputError
from fedsim.formatting import csv_text, number
from fedsim.protocols.plugin.protocol import PluginProtocol
from fedsim.results.report.figures import render
from fedsim.results.report.page import Section
from fedsim.results.wording import leading_estimator
from fedsim.storage.atomic import write_atomically
from fedsim.study.loading import locate_code
from fedsim.study.specs import OPTIMIZERS, PROTOCOLS, PluginSpec, as_choice
from fedsim.study.user_code import with_instance

_BUILT_IN = ("newton", "fedavg", "oneshot")
_MEASURES = ["rounds", "bias", "coverage", "bytes", "simulated_seconds", "unconverged", "failed"]


@dataclass(frozen=True)
class Sweep:
    """Each optimiser or plug-in protocol is crossed with every budget; "oneshot" needs none.

    With `epsilons`, private runs are compared with the default in place of those.
    """

    optimizers: Sequence[Any] | None = None
    budgets: Sequence[int] = (8, 12, 30)
    drop_rates: Sequence[float] = (0.0, 0.2)
    latencies: Sequence[float] = (0.1,)
    epsilons: Sequence[float] = ()

    def experiment(
        self,
        scenario: Any,
        replicates: int | None,
        parameters: Mapping[str, Any] | None,
        settings: Mapping[str, Any],
    ) -> Experiment:
        if self.epsilons and (self.optimizers or tuple(self.budgets) != Sweep.budgets):
            raise InputError(
                "A private run has fixed rounds. Sweep ε without optimisers or budgets."
            )
        methods = (
            epsilon_methods(self.epsilons) if self.epsilons else self._methods(scenario, settings)
        )
        grid = {"network.drop_rate": list(self.drop_rates), "network.latency": list(self.latencies)}
        swept = {**settings, "methods": methods, "grid": {**settings.get("grid", {}), **grid}}
        return experiment_from(scenario, replicates, parameters, swept)

    def _methods(self, scenario: Any, settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        contenders = self.optimizers or _named_plugins(scenario, settings) or _BUILT_IN
        methods: dict[str, dict[str, Any]] = {}
        for key, spec in map(_as_setting, contenders):
            name = spec if isinstance(spec, str) else spec.name
            if name != "oneshot":
                for budget in self.budgets:
                    methods[f"{name}, budget {budget}"] = {
                        "federation": {key: spec, "max_rounds": budget}
                    }
        if "oneshot" in contenders:
            methods["oneshot"] = {"federation": {"protocol": "oneshot"}}
        return methods


def _named_plugins(scenario: Any, settings: Mapping[str, Any]) -> list[Any]:
    """A plug-in that the experiment itself names is what is to be stressed."""
    named = experiment_settings(scenario, settings).get("federation", {})
    given = (named.get(key, "full") for key in ("protocol", "optimizer"))
    return [each for each in given if each not in (*OPTIMIZERS, *PROTOCOLS)][:1]


def _as_setting(contender: Any) -> tuple[str, str | PluginSpec]:
    """The key of `[federation]` that a contender belongs under, and its value there."""
    try:
        spec = as_choice(locate_code(contender, Path.cwd(), "plugin"), (*OPTIMIZERS, "oneshot"))
    except ValueError as error:
        raise InputError(f"Cannot sweep over '{contender}': {error}.") from None
    if isinstance(spec, str):
        return "optimizer", spec
    spec = with_instance(spec)
    return "protocol" if isinstance(spec.instance, PluginProtocol) else "optimizer", spec


def stress(
    scenario: Any = "paper",
    *,
    out: str | Path,
    replicates: int | None = None,
    optimizers: Sequence[Any] | None = None,
    budgets: Sequence[int] = Sweep.budgets,
    drop_rates: Sequence[float] = Sweep.drop_rates,
    latencies: Sequence[float] = Sweep.latencies,
    epsilons: Sequence[float] = (),
    parameters: Mapping[str, Any] | None = None,
    address: str | None = None,
    cpus: int | None = None,
    progress: Counting | None = None,
    **settings: Any,
) -> Simulation:
    """Run `simulate` over a sweep, and also write `stress.csv` and `stress.png`.

    Args:
        scenario: As for `simulate`.
        out: The run folder.
        replicates: In each cell. Default: the experiment file's, or 100.
        optimizers: What to compare: "newton", "fedavg", "scaffold", "oneshot", or plug-in
            optimisers and protocols. Default: the plug-in that the settings name, if any, and
            otherwise newton, fedavg and oneshot.
        budgets: Values of `federation.max_rounds`.
        drop_rates: Values of `network.drop_rate`.
        latencies: Values of `network.latency`.
        epsilons: Values of `privacy.epsilon`, to compare in place of optimisers and budgets.
        parameters: For the scenario.
        address: A Ray cluster to join.
        cpus: Use at most this many cores.
        progress: Is called with the count of replicates done, and the total.
        **settings: Keys of an experiment file.

    Example:
        >>> sweep = {"optimizers": ["newton"], "budgets": [8], "drop_rates": [0.2]}
        >>> run = experiments.stress(out="runs/b", replicates=2, parameters={"n": 3000}, **sweep)
    """
    sweep = Sweep(optimizers, budgets, drop_rates, latencies, epsilons)
    experiment = sweep.experiment(scenario, replicates, parameters, settings)
    return run_stress(experiment, Path(out), address, cpus, progress)


def run_stress(
    experiment: Experiment,
    folder: Path,
    address: str | None,
    cpus: int | None,
    progress: Counting | None,
) -> Simulation:
    def findings(simulation: Simulation) -> list[Section]:
        table = stress_table(experiment, simulation.measures)
        write_atomically(folder / "stress.csv", csv_text(table))
        against, draw = ("ε", epsilon_plot) if "epsilon" in table else ("rounds", stress_plot)
        section = Section(f"Against {against}")
        if "rounds" in table:
            plot = draw(table.dropna(subset="rounds"), experiment.cells[0].study.analysis.level)
            write_atomically(folder / "stress.png", render(plot, "png"))
            section.figure(plot, f"Error, coverage and costs against {against}")
        return [section.table(readable(table))]

    return run_simulation(experiment, folder, address, cpus, False, progress, findings)


def stress_table(experiment: Experiment, measures: pd.DataFrame) -> pd.DataFrame:
    """One row for each cell: its leading estimator, and the mean of its first effect."""
    rows = []
    is_private = any(cell.study.privacy.epsilon for cell in experiment.cells)
    for cell in experiment.cells:
        own = measures[(measures.cell == cell.name) & (measures.level == "mean")]
        estimator = leading_estimator(set(own.estimator))
        settings = cell.study.federation
        own = own[own.estimator == estimator]
        own = own[own.effect == own.effect.iloc[0]].set_index("measure")
        method = settings.optimizer_name if settings.protocol == "full" else settings.protocol_name
        method = "private" if cell.study.privacy.epsilon and not cell.runs_plugin else method
        others = [
            f"{k}={v}"
            for k, v in cell.factors.items()
            if k not in ("method", "network.drop_rate", "network.latency")
        ]
        network = cell.study.network
        row: dict[str, Any] = {
            "method": ", ".join([method, *others]),
            "budget": settings.max_rounds,
            "network": f"loss {network.drop_rate:g}, latency {network.latency:g} s",
            "estimator": estimator,
        }
        for name in [name for name in _MEASURES if name in own.index]:
            row[name] = own.value[name]
            row[f"{name}_mcse"] = own.mcse[name]
        if is_private:
            row["epsilon"] = cell.study.privacy.epsilon
        if is_private and "mse" in own.index:
            row["rmse"] = own.value["mse"] ** 0.5
            row["rmse_mcse"] = own.mcse["mse"] / (2 * row["rmse"])
        rows.append(row)
    return pd.DataFrame(rows)


def readable(table: pd.DataFrame) -> pd.DataFrame:
    plain = table.loc[:, ~table.columns.str.endswith("_mcse")].rename(
        columns=lambda c: c.replace("_", " ")
    )
    return plain.map(
        lambda x: (f"{x:,.0f}" if x.is_integer() else number(x)) if isinstance(x, float) else x
    )
