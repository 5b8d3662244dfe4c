"""How often a study gets a warning beside its answer, and the commonest of those warnings."""

import argparse
from collections import Counter

from experiments.running.experiment import load_experiment
from experiments.running.replicate import deployment_of
from experiments.scenarios.catalogue import BUILT_IN
from fedsim.run.launch import run_deployment
from fedsim.transports.workers import dedicate_process


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(BUILT_IN))
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    dedicate_process()
    for name in arguments.scenarios:
        (cell,) = load_experiment(name, {}, scored=False).cells
        runs = (run_deployment(deployment_of(cell, index)) for index in range(arguments.replicates))
        serious = [run.warnings.serious for run in runs]
        print(f"{name}: {sum(map(bool, serious)) / len(serious):.1%} warned", flush=True)
        for text, count in Counter(text for own in serious for text in own).most_common(3):
            print(f"  {count} × {text}")


if __name__ == "__main__":
    main()
