"""Coverage of curves where sites are small, so that only some of the grid's points are safe."""

import numpy as np

from estimators.inference.curves import area_weights, band
from experiments.running.experiment import load_experiment
from experiments.running.replicate import deployment_of
from fedsim.run.launch import run_deployment
from fedsim.study.timeline import reported_times

REPLICATES = 500
EFFECTS = {"nie1": ("a1_m1", "a1_m0"), "total": ("a1_m1", "a0_m0")}


def covers(limits, truth):
    low, high = limits
    return (low <= truth) & (truth <= high)


def scores(study, findings, effect, truth):
    """Whether each point is covered, with NaN where it is not given; the band; and the area."""
    joint = findings.estimates["tmle"]
    curve = joint.over_time(effect)
    is_given = np.isin(study.followup.times, reported_times(study, findings.layout))
    at_points = np.full(len(truth), np.nan)
    at_points[is_given] = covers(curve.interval(0.95), truth[is_given])
    of_area = np.nan
    if len(findings.layout.horizons) > 1:
        _, weights = area_weights(0.0, study.followup.times, findings.events_on_grid)
        (of_area,) = covers(joint.area(effect, weights).interval(0.95), weights @ truth)
    return [*at_points, covers(band(curve, 0.95), truth[is_given]).all(), of_area]


def main():
    for fades_after in (None, 3):
        settings = {"scenario": {"n": 1200, "fades_after": fades_after}}
        (cell,) = load_experiment("small_sites", settings).cells
        runs = [run_deployment(deployment_of(cell, index)).findings for index in range(REPLICATES)]
        for effect, (plus, minus) in EFFECTS.items():
            truth = (cell.truth[plus] - cell.truth[minus]).mean(axis=(0, 1))
            found = np.array([scores(cell.study, each, effect, truth) for each in runs], float)
            given = np.isfinite(found).sum(axis=0)
            coverage = 100 * np.nansum(found, axis=0) / np.maximum(given, 1)
            print(f"fades after {fades_after}, {effect}: each point, the band, the restricted mean")
            print(f"  given in {given}\n  covers   {coverage.round(1)}")
            print(f"  all earlier points: {100 * np.nanmean(found[:, :-3]):.1f}", flush=True)


if __name__ == "__main__":
    main()
