"""Between a model and the paper's equations as printed, which know only B and whole matrices Q."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from rdmcore.backends.paper_equations import Step, vec
from rdmcore.base import checks
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.schemes.model import Model
from rdmcore.schemes.pieces import Piece
from rdmcore.window.segment import DATA, NOISE, PROBES


def unitaries(model: Model, first: int) -> Iterator[ComplexArray]:
    """Yield exp(−i H dt) for each step from `first` on, by SciPy."""
    for step in range(first, model.drive.steps):
        yield scipy.linalg.expm(-1j * model.evolution.steps(step, step + 1).exponent(0))


def held_rows(model: Model) -> Array:
    """Return the rows that take vec Q to what a window holds."""
    if model.chosen is None:
        return np.eye(model.mean.size, dtype=np.complex128)
    rows: Array = vec(np.concatenate([model.directions[: model.observed], model.idle])).conj()
    return rows


def stacks(model: Model, values: RealArray, window: ComplexArray) -> ComplexArray:
    """Return `(span, COLUMNS, K, K)`: the window's Q, and the changes in Q of the other columns."""
    matrices = np.einsum("tmx,mbc->txbc", values, model.directions)
    matrices[:, DATA] = window
    return np.asarray(matrices)


def piece(model: Model, index: int, step: Step, errors: ComplexArray) -> Piece:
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
