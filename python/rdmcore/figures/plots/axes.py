"""What all plots share."""

from types import UnionType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from rdmcore.base.types import Array

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"  # Text, so that Matplotlib loads only for a plot.

TIME = "time (a.u.)"
MEMORY = "memory (a.u.)"
COLOURS = 10  # Matplotlib then repeats them, so a legend would not tell more lines apart.
_LARGEST = 1e30  # A logarithmic axis cannot place its ticks near the overflow.


def labelled_axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """Return `ax`, or the axes of a new figure, with these labels."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    elif not hasattr(ax, "set_xlabel"):
        raise TypeError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def require_source(name: str, value: object, kind: type | UnionType, origin: str) -> None:
    """Refuse what a plot cannot draw. `origin` names the functions that give the right `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must come from {origin}, got {type(value).__name__}")


def positive(values: Array) -> Array:
    """Return `values` for a logarithmic axis, with NaN where they are not positive."""
    return np.where(values > 0, np.minimum(values, _LARGEST), np.nan)


def as_text(label: object) -> str:
    """Keep Matplotlib from reading a user's text as a formula."""
    return str(label).replace("$", r"\$")
