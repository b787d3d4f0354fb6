"""What all plots share."""

from typing import TYPE_CHECKING

import numpy as np

from rdmcore.base.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIME, MEMORY = "time (a.u.)", "memory (a.u.)"
MOST_LINES = 10
_LARGEST = 1e30  # A logarithmic axis cannot place its ticks near the overflow.


def labelled_axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def positive(values: Array) -> Array:
    return np.where(values > 0, np.minimum(values, _LARGEST), np.nan)


def as_text(label: object) -> str:
    """Keep Matplotlib from reading a user's text as a formula."""
    return str(label).replace("$", r"\$")
