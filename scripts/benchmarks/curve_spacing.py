"""What the steps of a curve tell of a patient's mediator, by the events between its points.

Usage: scripts/isolated .venv/bin/python scripts/benchmarks/curve_spacing.py [REPLICATES]

The attacks are "steps in curves" and "steps in sums" of `fedsim leakage`, on `lone_patients` with
its 24 intervals. Here they try every event, whether or not it is alone in its interval. Each is
trained on half of the replicates and scored on the others, both ways. Every spacing has the same
patients, so its excess over no curves is a paired difference.
"""

import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).parents[2]))

import numpy as np
import pandas as pd

from experiments.leaks import guessing
from experiments.leaks.population import encoded
from experiments.leaks.study import gains_of
from experiments.leaks.views import run_tapped
from experiments.running.experiment import load_experiment
from experiments.running.replicate import deployment_of
from fedsim.disclosure.curves import CurvePoints
from fedsim.protocols.handshake.sources import hiding

REPLICATES = 150
REFERENCE_DRAWS = 10
STUDIES = ((["site1"], 600), (["site1"], 1800), (["site1", "site2", "site3"], 600))
"""The sources, and the patients at each. Of 600, about 45 in an arm have the event."""
ATTACKS = ("steps in curves", "steps in sums")
NO_CURVES = "no curves"
RULES = {
    "rule off": {"safe_points": lambda points, *_: CurvePoints(tuple(points))},
    **{str(spacing): {"EVENTS_BETWEEN_POINTS": spacing} for spacing in (1, 2, 3, 5, 10)},
    NO_CURVES: {"safe_points": lambda points, *_: CurvePoints(tuple(points[-1:]))},
}


def cell_of(sources):
    """Return the study of some sources, with nothing missing and no subgroups."""
    settings = {
        "scenario": {"missing_share": 0.0, "blank_share": 0.0},
        "data": {"sources": sources},
        "analysis": {"estimators": ["onestep"], "subgroups": []},
    }
    (cell,) = load_experiment("lone_patients", settings).cells
    return cell


def draw(cell, patients, index):
    """Return a replicate's tables, cut down to size."""
    tables = cell.scenario.draw(np.random.default_rng(int(cell.dataset(index))))
    return {site: rows.dropna().head(patients) for site, rows in tables.items()}


def attack(cell, patients, replicates):
    """Return each attack's right guesses by replicate, and the mean number of a curve's points."""
    sources = cell.study.data.sources
    others = [draw(cell, patients, replicates + index) for index in range(REFERENCE_DRAWS)]
    cases = {name: [] for name in ATTACKS}
    points = []
    reference = None
    for index in range(replicates):
        tables = draw(cell, patients, index)
        run = run_tapped(deployment_of(cell, index, tables))
        layout = run.conclusion.findings.layout
        encode = partial(encoded, facts=run.coordinator.facts)
        reference = reference or {x: encode(x, pd.concat(y[x] for y in others)) for x in sources}
        holds = guessing.attributes(layout, reference[sources[0]])["mediator"]
        rows = {site: encode(site, tables[site]) for site in sources}
        points.append(len(layout.reported_horizons))
        for name, found in cases.items():
            guesser = guessing.GUESSERS[name]._replace(of_lone_events=False)
            found.append(guessing.cases(guesser, holds, reference, run, rows)[1])
    return {name: scores(found) for name, found in cases.items()}, np.mean(points)


def scores(cases):
    """Guess each replicate's events, after training on the replicates of the other half."""
    halves = [
        guessing.Trained(*map(np.concatenate, zip(*cases[half::2], strict=True))) for half in (1, 0)
    ]
    return pd.DataFrame(
        {
            "guessed": len(own.truth),
            "right": np.sum(guessing.guesses(halves[index % 2], own.clues, own.prior) == own.truth),
            "right_without": np.sum((own.prior > 0) == own.truth),
        }
        for index, own in enumerate(cases)
    )


def gain(rows):
    """Return the gain over `right_without` in points, with its Monte Carlo error."""
    (found,) = gains_of(rows.assign(every=0, opened=0, breaches=0), ["every"]).itertuples()
    return f"{found.gain:.1f} ± {found.gain_mcse:.1f}"


def main():
    replicates = int(sys.argv[1]) if sys.argv[1:] else REPLICATES
    for sources, patients in STUDIES:
        found = {}
        for label, rule in RULES.items():
            with patch.multiple(hiding, **rule):
                found[label] = attack(cell_of(sources), patients, replicates)
        table = {}
        for label, (by_attack, points) in found.items():
            table[label] = {"points": f"{points:.1f}"}
            for name, rows in by_attack.items():
                beside = rows.assign(right_without=found[NO_CURVES][0][name].right)
                table[label] |= {name: gain(rows), f"{name}, excess": gain(beside)}
        print(f"{patients:,} patients at {', '.join(sources)}:")
        print(pd.DataFrame(table).T.to_string(), flush=True)


if __name__ == "__main__":
    main()
