"""A learned model's fit, and its predictions."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rdmcore.base import checks
from rdmcore.figures.plots.axes import COLOURS, TIME, Axes, labelled_axes, positive, require_source
from rdmcore.learning.learned_model import FittedRun, LearnedModel
from rdmcore.learning.prediction import Prediction

_DOTS = 150  # So many of a recording's rows are marked. More would hide the model's line.


def _strongest_axis(run: FittedRun) -> int:
    return int(np.nanargmax(np.ptp(run.dipole, axis=0)))


def fit(model: LearnedModel, run: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a recording's dipole and the model's, along the axis on which it moves most.

    Args:
        run: Which recording. By default, the one that is fitted worst.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=3.0).solve()
        >>> model = rdmcore.learn(rdmcore.tdci(dimer, rdmcore.Kick(0.5), dt=0.1, steps=100))
        >>> print(rdmcore.plot.fit(model).get_ylabel())
        dipole along z (a.u.)
    """
    require_source("model", model, LearnedModel, "learn")
    if run is None:
        run = int(np.argmax([each.misfit for each in model.runs]))
    if not 0 <= checks.integer("run", run) < len(model.runs):
        raise ValueError(f"run must be from 0 to {len(model.runs) - 1}, got {run}")
    shown = model.runs[run]
    axis = _strongest_axis(shown)
    times = shown.dt * np.arange(len(shown.dipole))
    dots = slice(None, None, max(1, len(times) // _DOTS))
    ax = labelled_axes(ax, TIME, f"dipole along {'xyz'[axis]} (a.u.)")
    ax.plot(times, shown.fitted[:, axis], label=f"the model, of {model.n_states} states")
    ax.plot(times[dots], shown.dipole[dots, axis], "k.", markersize=3, label=f"recording {run}")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax


def misfit(model: LearnedModel, *, ax: "Axes | None" = None) -> "Axes":
    """Plot by how much the model misses each recording's dipole. Noise gives a flat band.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=3.0).solve()
        >>> model = rdmcore.learn(rdmcore.tdci(dimer, rdmcore.Kick(0.5), dt=0.1, steps=100))
        >>> print(rdmcore.plot.misfit(model).get_yscale())
        log
    """
    require_source("model", model, LearnedModel, "learn")
    ax = labelled_axes(ax, TIME, "|model − recording| (a.u.)")
    for number, run in enumerate(model.runs):
        misses = np.nanmax(np.abs(run.fitted - run.dipole), axis=1)
        times = run.dt * np.arange(len(misses))
        ax.semilogy(times, positive(misses), linewidth=0.6, label=str(number))
    if 1 < len(model.runs) <= COLOURS:
        ax.legend(title="recording", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def fit_panels(model: LearnedModel) -> list[Callable[..., object]]:
    """Return the panels that show a model's fit."""
    return [partial(fit, model), partial(misfit, model)]


def prediction(predicted: Prediction, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a predicted dipole along each known axis, in a band of its estimated error.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=3.0).solve()
        >>> model = rdmcore.learn(rdmcore.tdci(dimer, rdmcore.Kick(0.5), dt=0.1, steps=100))
        >>> predicted = model.predict(rdmcore.Kick(0.5), dt=0.1, steps=300)
        >>> print(rdmcore.plot.prediction(predicted).get_ylabel())
        dipole (a.u.)
    """
    require_source("predicted", predicted, Prediction, "LearnedModel.predict")
    ax = labelled_axes(ax, TIME, "dipole (a.u.)")
    error = predicted.dipole_error_estimate
    for axis, values in zip("xyz", predicted.dipole.T, strict=True):
        if np.isfinite(values).all():
            ax.plot(predicted.times, values, label=axis)
            ax.fill_between(predicted.times, values - error, values + error, alpha=0.25)
    ax.legend(title=f"± {error:.1e}")
    return ax
