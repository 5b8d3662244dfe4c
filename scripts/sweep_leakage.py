"""Let the attacks of `fedsim leakage` loose on cases from the sweep of options.

Usage: scripts/isolated .venv/bin/python scripts/sweep_leakage.py [--cases N] [--seed N]

Every case has the `auto` preset, masks and the default `min_cell`, with sites of 60 to 800
patients. In every second case no source has over 100, and time is four times as fine, so that many
events are alone in their site, arm and interval. The exit status is 1 if a patient is recovered, or
guesses gain over five points by more than two standard errors.
"""

import argparse
import os
import random
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count, cycle, islice
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pandas as pd

import fedsim
from experiments.leaks.population import Population
from experiments.leaks.study import gains_of
from experiments.leaks.trial import LeakageTrial
from experiments.running.store import LATER_LEAKAGE_COUNTS
from fedsim.api import deployment_from
from fedsim.errors import DisclosureError

from tests.sweep import options
from tests.sweep.studies import build

SIZES = (800, 60, 200, 400)
SMALL_SIZES = (100, 60, 80)
SMALL_CASES_TARGET = 400
FINE_GRID = [2 + quarter / 4 for quarter in range(-3, 9)]
MOST_GAIN = 5.0
FIXED = {"preset": "auto", "secure": True, "min_cell": None, "epsilon": None}
# The attacks take one row a patient, and the others change no message.
FIXED |= {"size": "2000", "rows": "wide", "network": None, "max_rounds": None}


def in_quarters(rows):
    """The sweep's times are whole numbers. This spreads the events over the interval before."""
    if "time" not in rows:
        return rows
    return rows.assign(time=rows.time - (rows.event > 0) * (rows.index % 4) / 4)


def run(seed, number, chosen):
    numbers = count()
    is_small = number % 2 == 1

    def draw():
        tables = build(chosen, [seed, number, next(numbers)]).tables
        tables = tables if isinstance(tables, dict) else {"S1": tables}
        return {site: in_quarters(rows) if is_small else rows for site, rows in tables.items()}

    def cut(tables):
        in_turn = islice(cycle(SMALL_SIZES if is_small else SIZES), number // 2, None)
        sizes = dict(zip(tables, in_turn, strict=False))
        if is_small:
            sizes["T"] = SMALL_CASES_TARGET
        return {site: rows.head(sizes[site]) for site, rows in tables.items()}

    study = build(chosen, [seed, number]).study
    if is_small:
        study["followup"]["grid"] = FINE_GRID
    try:
        trial = LeakageTrial(
            partial(deployment_from, study=study, sections={}), Population.draw(draw, cut)
        )
    except fedsim.InputError:
        return []
    except DisclosureError as error:
        print(f"Case {number} was refused by a site's gate. {error}", options.changed(chosen))
        return []
    return [row | {"case": number} for row in trial.rows()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    rng, wanted, cases = random.Random(arguments.seed), options.allowed_pairs(), []
    for _ in range(arguments.cases):
        cases.append(options.case_with(FIXED, rng, wanted))
        wanted -= options.pairs_in(cases[-1])
    with ProcessPoolExecutor(arguments.workers) as pool:
        trials = pool.map(partial(run, arguments.seed), count(), cases)
        rows = pd.DataFrame([row for trial in trials for row in trial]).assign(breaches=0)
    print(f"{rows.case.nunique()} of {len(cases)} cases had an answer.")
    for row in rows.query("recovered > 0 and reader != 'any'").itertuples():
        print(f"{row.reader}: {row.recovered:.0f} at {row.site}", options.changed(cases[row.case]))
    sizes = pd.cut(rows.patients, [0, 100, 400, 800]).astype(str)
    by_case = rows.groupby(["reader", sizes, "case"])[list(LATER_LEAKAGE_COUNTS)].sum(min_count=1)
    gains = gains_of(by_case.reset_index(), ["reader", "patients"]).dropna(subset="gain")
    print(gains.drop(columns=["opened", "breaches"]).round(1).to_string())
    recovered = rows.query("reader == 'any'").recovered.sum()
    print(f"Patients recovered: {recovered:.0f}. Sealed parts opened: {rows.opened.sum():.0f}.")
    return int(
        recovered > 0
        or rows.opened.sum() > 0
        or (gains.gain - 2 * gains.gain_mcse).max() > MOST_GAIN
    )


if __name__ == "__main__":
    sys.exit(main())
