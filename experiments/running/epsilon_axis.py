"""The axis that every plot against ε shares."""

import pandas as pd
from matplotlib.axes import Axes


def epsilon_axis(axes: Axes, values: pd.Series) -> None:
    axes.set(xscale="log", xlabel="ε")
    axes.set_xticks(values.unique(), [f"{value:g}" for value in values.unique()])
    axes.minorticks_off()
