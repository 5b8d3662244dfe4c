"""How well each source's weights carry it to the target, from summaries."""

import numpy as np

from estimators.arrays import FloatArray
from estimators.nuisance import history
from fedsim.coordinator.run import Run, role
from fedsim.protocol.messages import Summaries

_LOW_SHARE = 0.15  # of a group's rows, as its effective sample size
_IMBALANCE = 0.25  # target standard deviations, beyond three standard errors of chance


def diagnose_overlap(run: Run, replies: dict[str, Summaries]) -> None:
    plan, chain = run.board.plan, run.board.chain
    sums: dict[tuple[int, int, str, int], dict[tuple[str, int], FloatArray]] = {}
    rows: dict[tuple[int, str, int], dict[str, int]] = {}
    for site in run.sources:
        for key, statistic in replies[site].statistics.items():
            if key[0] in ("weights", "balance"):
                name, number, stage, theta = key
                group = (stage, plan.unit(site, stage), chain.arms[theta][stage])
                totals = sums.setdefault((number, *group), {})
                totals[name, theta] = totals.get((name, theta), 0.0) + statistic.values
                rows.setdefault(group, {})[site] = statistic.rows
    target = replies[run.job.target].statistics["moments",].values
    for (number, stage, unit, arm), totals in sorted(sums.items()):
        _diagnose_group(
            run, (number, stage, unit, arm), totals, sum(rows[stage, unit, arm].values()), target
        )


def _diagnose_group(
    run: Run,
    group: tuple[int, int, str, int],
    totals: dict[tuple[str, int], FloatArray],
    rows: int,
    target: FloatArray,
) -> None:
    """Report the worst case over the pairs that a group serves."""
    number, stage, unit, arm = group
    thetas = [theta for name, theta in totals if name == "weights"]
    total, squares, truncated = np.stack([totals["weights", theta] for theta in thetas], axis=1)
    effective, clipped = float((total**2 / squares).min()), int(truncated.max())
    name = role(stage, run.study.stages).replace("_", " ")
    labels = {"estimators": run.family(number), "weight": name, "site": unit, "arm": arm}
    run.diagnose(
        "weights", **labels, rows=rows, effective_rows=effective, truncated=clipped,
        truncated_share=clipped / rows,
    )  # fmt: skip
    if clipped:
        run.remark(
            f"its {name} weights were truncated for up to {clipped} of {rows} patients in arm "
            f"{arm}",
            unit,
        )
    if effective < _LOW_SHARE * rows:
        run.remark(
            f"poor overlap: a few patients dominate its {name} weights, so its estimates are "
            "unstable",
            unit,
        )
    if stage:
        return
    plain, weighted = totals["balance", thetas[0]]
    spread = np.where(target[1] > 0, target[1], 1.0)
    before, after = (np.array([plain / rows, weighted / total[0].mean()]) - target[0]) / spread
    for column, gap, left in zip(history(run.board.chain.columns, 0), before, after, strict=True):
        run.diagnose("balance", **labels, column=column.name, before=float(gap), after=float(left))
        if abs(left) > _IMBALANCE + 3 / effective**0.5:
            run.remark(
                f"poor overlap: even weighted, it differs from the target in '{column.name}'", unit
            )
