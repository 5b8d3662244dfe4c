"""Coverage at every point of a curve, where sites are small and most points lie between anchors."""

import numpy as np

from estimators.inference.curves import band
from experiments.running.experiment import load_experiment
from experiments.running.replicate import deployment_of
from fedsim.run.launch import run_deployment

REPLICATES = 300
EFFECTS = {"nie1": ("a1_m1", "a1_m0"), "total": ("a1_m1", "a0_m0")}


def main():
    for fades_after in (None, 3):
        settings = {"scenario": {"n": 1200, "fades_after": fades_after}}
        (cell,) = load_experiment("small_sites", settings).cells
        runs = (run_deployment(deployment_of(cell, index)) for index in range(REPLICATES))
        estimates = [run.findings.estimates["tmle"] for run in runs]
        for effect, (plus, minus) in EFFECTS.items():
            truth = (cell.truth[plus] - cell.truth[minus]).mean(axis=(0, 1))
            curves = [each.over_time(effect) for each in estimates]
            at_points, of_band = (
                np.array([(low <= truth) & (truth <= high) for low, high in limits])
                for limits in ([x.interval(0.95) for x in curves], [band(x, 0.95) for x in curves])
            )
            print(f"fades after {fades_after}, {effect}: {(100 * at_points.mean(axis=0)).round(1)}")
            print(f"  band {100 * of_band.all(axis=1).mean():.1f}", flush=True)


if __name__ == "__main__":
    main()
