"""Analyse studies until every allowed pair of options has had an answer, and judge each outcome.

Usage: scripts/isolated .venv/bin/python scripts/sweep.py [--help]

A pair whose case is refused is tried again in another. With a log, the sweep resumes from it. The
exit status is 1 if any case has a fault. `tests/sweep` has the options, the law and the verdicts.
"""

import argparse
import json
import os
import random
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
os.environ.setdefault("OMP_NUM_THREADS", "1")

from tests.sweep import options
from tests.sweep.studies import build
from tests.sweep.verdicts import Kind, judge

MOST_TRIES = 3  # of one pair
FILES_EVERY = 10  # cases; writing the report takes longer than most analyses


def run(seed, number, chosen):
    start = time.process_time()
    verdicts, result = judge(build(chosen, [seed, number]), number % FILES_EVERY == 0)
    return {
        "seed": [seed, number],
        "options": options.changed(chosen),
        "verdicts": verdicts,
        "answered": result is not None,
        "seconds": round(time.process_time() - start, 1),
    }


def covering(pairs, rng):
    """Cases that have all of some pairs, but for those that no case can have."""
    wanted, cases = set(pairs), []
    while wanted:
        pair = rng.choice(sorted(wanted, key=repr))
        case = options.case_with(dict(pair), rng, wanted)
        wanted -= options.pairs_in(case) if case else {pair}
        cases += [case] if case else []
    return cases


class Sweep:
    def __init__(self, seed, log, pool):
        self.records, self._seed, self._log, self._pool = [], seed, log, pool
        lines = log.read_text().splitlines() if log and log.exists() else []
        self._stored = {tuple(each["seed"]): each for each in map(json.loads, lines)}

    def run(self, cases):
        numbered = list(enumerate(cases, start=len(self.records)))
        running = {
            number: self._pool.submit(run, self._seed, number, case)
            for number, case in numbered
            if self._stored.get((self._seed, number), {}).get("options") != options.changed(case)
        }
        for number, _ in numbered:
            is_new = number in running
            record = running[number].result() if is_new else self._stored[self._seed, number]
            self.records.append(record)
            if is_new and self._log:
                with self._log.open("a") as log:
                    print(json.dumps(record), file=log)
            for kind, detail in record["verdicts"]:
                if Kind(kind).is_fault:
                    print(f"{record['seed']} {record['options']}\n  {kind}: {detail}", flush=True)

    def pairs(self, answered):
        chosen = (x for x in self.records if x["answered"] or not answered)
        return set().union(*(options.pairs_in(options.DEFAULT | x["options"]) for x in chosen))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--random", type=int, default=0, help="further cases, drawn at random")
    parser.add_argument("--thin", type=int, default=0, help="the same, all with small sites")
    parser.add_argument("--log", type=Path)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    allowed, rng = options.allowed_pairs(), random.Random(arguments.seed)
    with ProcessPoolExecutor(arguments.workers) as pool:
        sweep = Sweep(arguments.seed, arguments.log, pool)
        for _ in range(MOST_TRIES):
            sweep.run(covering(allowed - sweep.pairs(answered=True), rng))
        sweep.run(options.random_cases(arguments.seed, arguments.random))
        sweep.run(options.thin_cases(arguments.seed, arguments.thin))
    worst = Counter(Kind(record["verdicts"][0][0]) for record in sweep.records)
    print(
        f"{len(sweep.records)} cases. Of {len(allowed)} allowed pairs, "
        f"{len(sweep.pairs(answered=False))} were run and {len(sweep.pairs(answered=True))} had "
        "an answer."
    )
    print(*(f"{worst[kind]:5} {kind}" for kind in Kind), sep="\n")
    return int(any(kind.is_fault for kind in worst))


if __name__ == "__main__":
    sys.exit(main())
