"""How often a clean study gets a warning beside its answer: 200 replicates of each scenario."""

import sys
from collections import Counter

from experiments.scenarios.catalogue import BUILT_IN
from experiments.simulation.study import experiment_from, replay_of

REPLICATES = 200


def main():
    for name in sys.argv[1:] or BUILT_IN:
        warned, raised = 0, Counter()
        experiment = experiment_from(name, None, None, {})
        for replicate in range(REPLICATES):
            document = replay_of(experiment, replicate, None).document
            serious = document["warnings"][: document["serious_warnings"]]
            warned += bool(serious)
            raised.update(serious)
        print(f"{name}: {warned / REPLICATES:.1%} warned", flush=True)
        for text, count in raised.most_common(3):
            print(f"  {count} × {text}")


if __name__ == "__main__":
    main()
