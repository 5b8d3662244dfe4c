"""The validation page's measures of finished simulations, as lines of a table.

Usage: validation.py RUN_FOLDER...
"""

import sys
from pathlib import Path

import pandas as pd

from estimators.inference.estimate import normal_quantile


def measures(folder):
    """Bias in standard deviations; width over that of an interval from the estimates' spread."""
    summary = pd.read_csv(folder / "summary.csv")
    keys = ["cell", "estimator", "effect"]
    mean, pair = (
        summary[summary.level == level].pivot(index=keys, columns="measure", values="value")
        for level in ("mean", "pair")
    )
    spread = mean.empirical_variance**0.5
    replicates = pd.read_parquet(folder / "replicates", columns=["cell", "level"])
    quantile = replicates.groupby("cell")["level"].first().map(normal_quantile)
    called_for = 2 * spread.mul(quantile, level="cell")
    return pd.DataFrame(
        {
            "replicates": mean.replicates.astype(int),
            "failed": mean.failed.astype(int),
            "bias": (mean.bias / spread).round(2),
            "bias, %": (100 * mean.relative_bias).round(1),
            "coverage": (100 * mean.coverage).round(1),
            "median pair": (100 * pair.coverage).round(1),
            "width": (mean.interval_width / called_for).round(2),
            "warned": (100 * mean.warned).round(),
        }
    )


if __name__ == "__main__":
    print(pd.concat(measures(Path(folder)) for folder in sys.argv[1:]).to_string())
