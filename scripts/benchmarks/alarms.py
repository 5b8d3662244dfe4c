"""How often the checks of the data object to clean data: 200 replicates of each scenario."""

import sys
from collections import Counter

import numpy as np

import fedsim
from experiments.scenarios.catalogue import BUILT_IN

REPLICATES = 200


def main():
    for name in sys.argv[1:] or BUILT_IN:
        scenario, raised = BUILT_IN[name](), Counter()
        for replicate in range(REPLICATES):
            tables = scenario.draw(np.random.default_rng(replicate))
            found = fedsim.check(tables, study=scenario.study(), federation={"backend": "local"})
            raised.update([*found.problems, *found.warnings[: found.serious]])
        print(f"{name}: {raised.total()} problems or serious warnings", flush=True)
        for text, count in raised.most_common():
            print(f"  {count} × {text}")


if __name__ == "__main__":
    main()
