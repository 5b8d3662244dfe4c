"""Time and rounds as visits are added, on 12,000 rows with two intervals after the last."""

import time

import numpy as np

import fedsim
from experiments.scenarios.course import Visits

TURNS = 3


def measure(visits, history):
    """The least CPU seconds of some turns, and the rounds other than those of shared models."""
    scenario = Visits(n=12_000, visits=visits)
    tables, seconds = scenario.draw(np.random.default_rng(0)), []
    settings = {"analysis": {"history": history}, "federation": {"backend": "local"}}
    for _ in range(TURNS):
        start = time.process_time()
        result = fedsim.analyze(tables, study=scenario.study(), **settings)
        seconds.append(time.process_time() - start)
    counts = result.document["communication"]
    return min(seconds), counts["rounds"] - counts["phases"]["shared models"]["rounds"]


def main():
    for history in ("all", "last_visit"):
        found = {visits: measure(visits, history) for visits in (2, 4, 8)}
        for visits, (seconds, rounds) in found.items():
            ratio = seconds / found[2][0]
            print(
                f"{history}, {visits} visits: {seconds:.2f} s, ratio {ratio:.1f}, {rounds} rounds"
            )


if __name__ == "__main__":
    main()
