"""Adapts a model to `paper_equations`, which know only B and whole matrices Q."""

from collections.abc import Iterator
from types import ModuleType

import numpy as np
import scipy.linalg

from rdmcore.backends.paper_equations import Step, vec
from rdmcore.base import checks
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.schemes.pieces import Piece
from rdmcore.window.segment import DATA, NOISE, PROBES


def unitaries(model: StateSpaceModel, first: int) -> Iterator[ComplexArray]:
    """Yield exp(−i H dt) for each step from `first` on, by SciPy."""
    for step in range(first, model.drive.steps):
        yield scipy.linalg.expm(-1j * model.evolution.steps(step, step + 1).exponent(0))


def stacks(model: StateSpaceModel, values: RealArray, window: ComplexArray) -> ComplexArray:
    """Return `(span, COLUMNS, K, K)`: the window's Q, and the changes in Q of the other columns."""
    matrices = np.einsum("tmx,mbc->txbc", values, model.directions)
    matrices[:, DATA] = window
    return np.asarray(matrices)


def inputs(
    xp: ModuleType, model: StateSpaceModel, window: ComplexArray, first: int
) -> tuple[Array, Array, Iterator[Array], Array]:
    """Return B, the window from step `first` on, the propagators and `held`, as arrays of `xp`."""
    held = np.eye(model.mean.size, dtype=np.complex128)
    if model.chosen is not None:
        held = vec(np.concatenate([model.directions[: model.observed], model.idle])).conj()
    steps = map(xp.asarray, unitaries(model, first))
    return xp.asarray(model.b_tensor), xp.asarray(window), steps, xp.asarray(held)


def piece(model: StateSpaceModel, index: int, step: Step, errors: ComplexArray) -> Piece:
    """Return a step as a piece. `errors` is a stack with those of the probes and of the noise."""
    sizes = np.linalg.norm(errors, axis=(1, 2))
    diagnostics = {
        "residual": step.residual,
        "rank": step.rank,
        "condition": step.condition,
        "probe_error": np.sqrt((sizes[PROBES] ** 2).mean()),
        "noise_response": sizes[NOISE],
    }
    return Piece(
        index,
        model.values(checks.to_host(step.rdm)[:1]),
        {name: np.array([value]) for name, value in diagnostics.items()},
        checks.to_host(step.state)[None],
    )
