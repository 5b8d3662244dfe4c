"""Time and memory on the local transport: ten times the rows, then a million over 50 sources."""

import re
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import fedsim
from experiments.scenarios.paper import Paper


@dataclass(frozen=True)
class ManySites(Paper):
    """The paper's five sources, repeated."""

    sources: int = 5

    @property
    def sites(self):
        return ["target", *(f"site{number}" for number in range(1, self.sources + 1))]

    def site_score(self, v, site):
        return super().site_score(v, site and (site - 1) % 5 + 1)

    def mediator(self, name, v, arm, site):
        return super().mediator(name, v, arm, (site - 1) % 5 + 1)


def peak_megabytes():
    """Of this process alone: `getrusage` would carry over its parent's peak."""
    return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(rows, sources, **analysis):
    """In a process of its own, so that the peak is this analysis's."""

    def analyse(scenario):
        tables, start = scenario.draw(np.random.default_rng(0)), time.process_time()
        result = fedsim.analyze(
            tables, study=scenario.study(), analysis=analysis, federation={"backend": "local"}
        )
        return time.process_time() - start, result.document["communication"]["rounds"]

    analyse(Paper(3000))
    idle = peak_megabytes()
    seconds, rounds = analyse(ManySites(rows, sources=sources))
    print(
        f"{rows:,} rows, {sources} sources, {analysis or 'nie1'}: {seconds:.1f} CPU seconds, "
        f"{rounds} rounds, "
        f"peak {peak_megabytes():.0f} MB, of which {idle:.0f} MB before the data",
        flush=True,
    )
    return np.array([seconds, peak_megabytes() - idle])


def main():
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        small, large = (pool.submit(measure, rows, 5).result() for rows in (60_000, 600_000))
        print(
            "ten times the rows: {:.1f} times the time, {:.1f} times the memory".format(
                *large / small
            )
        )
        pool.submit(measure, 1_000_000, 50).result()
        pool.submit(measure, 1_000_000, 50, effects=None).result()


if __name__ == "__main__":
    main()
