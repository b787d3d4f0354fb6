"""The full dynamics of a system, and Q from its states."""

from collections.abc import Iterator

import numpy as np

from rdmcore.base.execution import core_execution
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.systems import subspace
from rdmcore.systems.evolution import Evolution, phases_after
from rdmcore.systems.system import System

_CHUNK_ENTRIES = 2**17
_ROUNDING = 1e-15


def kept_rows(step: int, every: int) -> tuple[int, slice]:
    """For steps from `step` on, return the first kept one's row in a result, and those kept."""
    return -(-step // every), slice(-step % every, None, every)


def density_matrices(states: Array, weights: RealArray) -> ComplexArray:
    """Return P = Σ weights[i] a_i a_i† for states `(times, rows, n)`."""
    if len(weights) == 1:
        outer: Array = states[:, 0, :, None] * (weights[0] * states[:, 0, None, :].conj())
        return outer
    mixed: ComplexArray = (states.swapaxes(1, 2) * weights) @ states.conj()
    return mixed


def reduced_matrices(b: Array, states: Array, weights: RealArray) -> ComplexArray:
    """Return Q[b,c] = Σ P[k,l] B[k,l,b,c] for states `(times, rows, n)`."""
    size = len(b)
    table = b.reshape(size * size, -1)
    rdm = np.empty((len(states), table.shape[1]), dtype=np.complex128)
    chunk = max(16, _CHUNK_ENTRIES // size**2)
    for first in range(0, len(states), chunk):
        flat = density_matrices(states[first : first + chunk], weights).reshape(-1, size * size)
        part = rdm[first : first + chunk]
        if np.iscomplexobj(table):
            part[:] = flat @ table
        else:  # Two real products spare a complex copy of B.
            part.real, part.imag = flat.real.copy() @ table, flat.imag.copy() @ table
    return rdm.reshape(-1, *b.shape[2:])


def true_chunks(
    system: System, drive: Drive, mixture: subspace.Mixture, every: int, keep_state: bool = False
) -> Iterator[tuple[int, ComplexArray, ComplexArray | None]]:
    """Yield `(first row, Q, state)` for every `every`-th step, in chunks."""
    couplings = system.couplings(drive.directions, drive.operators)
    labels = subspace.components(subspace.links(couplings, _ROUNDING))
    used = np.flatnonzero(np.isin(labels, labels[mixture.vectors.any(axis=1)]))
    evolution = Evolution(system.energies[used], couplings[:, used][:, :, used], drive)
    b = system.b_tensor if len(used) == len(labels) else system.b_tensor[np.ix_(used, used)]
    initial = mixture.vectors[used].T
    for steps, states in evolution.trajectory(initial, 0, drive.steps, core_execution(1)):
        row, kept = kept_rows(int(steps[0]), every)
        steps, states = steps[kept], states[kept]
        state: ComplexArray | None = None
        if keep_state:
            embedded = np.zeros((*states.shape[:2], len(labels)), dtype=np.complex128)
            embedded[..., used] = states
            if mixture.pure:
                state = embedded[:, 0] * phases_after(evolution.shift * drive.dt, steps)[:, None]
            else:
                state = density_matrices(embedded, mixture.weights)
        yield row, reduced_matrices(b, states, mixture.weights), state
