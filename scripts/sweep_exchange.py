"""Run cases from the sweep of options through an exchange, beside their rehearsals.

Usage: scripts/isolated .venv/bin/python scripts/sweep_exchange.py [--cases N] [--seed N]

The exit status is 1 if a site refuses a request of a study that it approved, or a number differs.
"""

import argparse
import os
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np

import fedsim

from tests.support.cohorts import numbers
from tests.support.consortium import Consortium
from tests.sweep import options
from tests.sweep.studies import build

# A private run's noise is always random.
FIXED = {"epsilon": None, "secure": True, "min_cell": None, "network": None}
FIXED |= {"learners": None, "optimizer": None, "bootstrap": 0, "max_rounds": None}


def without_none(settings):
    """TOML has no such value."""
    if not isinstance(settings, dict):
        return settings
    return {key: without_none(value) for key, value in settings.items() if value is not None}


def verdict(case, folder):
    tables = case.tables if isinstance(case.tables, dict) else {"S1": case.tables}
    try:
        fedsim.analyze(tables, study=case.study)
    except fedsim.InputError as error:
        print("Refused in rehearsal:", str(error)[:100])
        return "refused in rehearsal"
    try:
        consortium = Consortium(folder, tables, without_none(case.study)).allowing_all().approved()
        found, rehearsed = numbers(consortium.finish()), numbers(consortium.rehearsed())
        np.testing.assert_allclose(found, rehearsed, atol=1e-9)
    except AssertionError as error:
        print(options.changed(case.options), str(error)[-600:], flush=True)
        return "fault"
    return "the same"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng, wanted, verdicts = random.Random(arguments.seed), options.allowed_pairs(), Counter()
    for number in range(arguments.cases):
        chosen = options.case_with(FIXED, rng, wanted)
        wanted -= options.pairs_in(chosen)
        with tempfile.TemporaryDirectory() as folder:
            verdicts[verdict(build(chosen, [arguments.seed, number]), Path(folder))] += 1
    print(dict(verdicts))
    return int("fault" in verdicts)


if __name__ == "__main__":
    sys.exit(main())
