"""The schemes as the paper prints them, to be read beside it: one pseudoinverse a step.

Everything here runs on the array library of its arguments, NumPy or CuPy. vec stacks columns, as
the paper's Kronecker identities need: vec(A X C) = (Cᵀ ⊗ A) vec(X).

Each entry of a history is a stack of matrices Q. The first is the data. The others go through the
same pseudoinverse, and serve the error estimate.
"""

import importlib
from collections import deque
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

from rdmcore.base.linalg import thin_svd
from rdmcore.base.types import Array
from rdmcore.window.layout import Layout

_FIT_ITERATIONS = 12
_CONVERGED_STEP = 1e-9  # Gauss-Newton's next step, the square of this one, is below rounding.


class Step(NamedTuple):
    rdm: Array  # The data's Q and the others of its stack.
    state: Array
    residual: float
    rank: int
    condition: float


def vec(matrices: Array) -> Array:
    """Stack the columns of each matrix."""
    return matrices.swapaxes(-1, -2).reshape(*matrices.shape[:-2], -1)


def unvec(columns: Array, size: int) -> Array:
    """Return a matrix for each column."""
    return columns.T.reshape(-1, size, size).swapaxes(1, 2)


def hermitian_basis(size: int, pairs: Array) -> Array:
    """Return the paper's basis as columns of vec: diagonal units, symmetric, antisymmetric."""
    basis = np.zeros((size + 2 * len(pairs), size, size), dtype=np.complex128)
    basis[range(size), range(size), range(size)] = 1
    for index, (row, column) in enumerate(pairs, start=size):
        basis[index, row, column] = basis[index, column, row] = 1
        basis[index + len(pairs), row, column], basis[index + len(pairs), column, row] = 1j, -1j
    return vec(basis).T


def pseudoinverse_solve(
    xp: ModuleType, matrix: Array, values: Array, r_tol: float
) -> tuple[Array, int, float]:
    """Return M⁺ values, the rank and the condition, keeping singular values above r_tol σ₁."""
    if matrix.shape[1] == 0:
        return xp.zeros((0, values.shape[1])), 0, 1.0
    left, sigma, right = thin_svd(matrix) if xp is np else _device_svd(xp, matrix)
    rank = int((sigma > r_tol * sigma[0]).sum())
    solution = right[:rank].conj().T @ (left[:, :rank].conj().T @ values / sigma[:rank, None])
    return solution, rank, float(sigma[0] / sigma[rank - 1]) if rank else 1.0


def _device_svd(xp: ModuleType, matrix: Array) -> tuple[Array, ...]:
    with importlib.import_module("cupyx").errstate(linalg="raise"):  # It ignores failure otherwise.
        return tuple(xp.linalg.svd(matrix, full_matrices=False))


def _windows(
    xp: ModuleType, history: Array, unitaries: Iterable[Array], layout: Layout
) -> Iterator[tuple[deque[Array], list[Array], list[Array], Array, Array]]:
    """Yield five things for each new step t.

    They are the past Q; those in the window, newest first; the propagators C from their times to
    the newest of them; the propagator from there to t; and that of the last step alone.
    """
    past = deque(history[-layout.span :], maxlen=layout.span)
    steps: deque[Array] = deque(maxlen=layout.span)
    for unitary in unitaries:
        steps.append(unitary)
        if len(steps) < layout.span:
            continue
        product = onward = xp.eye(len(unitary))
        products = []
        for lag, step in enumerate(reversed(steps), start=1):
            product = product @ step
            if lag == layout.lead:
                onward, product = product, xp.eye(len(unitary))
            if lag >= layout.lead and (lag - layout.lead) % layout.stride == 0:
                products.append(product)
        yield past, [past[-lag] for lag in layout.lags.tolist()], products, onward, unitary


def linear_steps(
    xp: ModuleType,
    b: Array,
    history: Array,
    unitaries: Iterable[Array],
    held: Array,
    layout: Layout,
    r_tol: float,
    pairs: Array | None,
) -> Iterator[Step]:
    """Yield the steps of the constrained scheme or, without `pairs`, of the raw one.

    Args:
        xp: NumPy or CuPy.
        b: The B tensor of the kept states.
        history: Q up to the step before the first to compute.
        unitaries: exp(−i H dt) for each step from the first window's oldest time on.
        pairs: The entries of P above its diagonal that can differ from zero.
        held: The rows that take vec Q to what the window holds: the identity, for all of Q.
    """
    size = len(b)
    orbitals = b.shape[-1]
    b_tilde = vec(vec(b).transpose(2, 0, 1))  # vec Q = B̃ vec P
    if pairs is not None:
        # vec P = S x + s: the last diagonal entry is 1 minus the others.
        basis = xp.asarray(hermitian_basis(size, pairs))
        last = basis[:, size - 1 : size]
        s_matrix = xp.hstack([basis[:, : size - 1] - last, basis[:, size:]])

    for past, window, products, onward, _ in _windows(xp, history, unitaries, layout):
        m = xp.vstack([held @ b_tilde @ xp.kron(c.T, c.conj().T) for c in products])
        q = xp.vstack([held @ vec(stack).T for stack in window])
        if pairs is not None:
            q = q - m @ last
            m = m @ s_matrix
            m, q = xp.vstack([m.real, m.imag]), xp.vstack([q.real, q.imag])
        x, rank, condition = pseudoinverse_solve(xp, m, q, r_tol)
        p = xp.kron(onward.conj(), onward) @ (x if pairs is None else s_matrix @ x + last)
        past.append(unvec(b_tilde @ p, orbitals))
        residual = float(xp.linalg.norm((m @ x - q)[:, 0]))
        yield Step(past[-1], unvec(p, size)[0], residual, rank, condition)


def pure_steps(
    xp: ModuleType,
    b: Array,
    history: Array,
    unitaries: Iterable[Array],
    held: Array,
    layout: Layout,
    r_tol: float,
    guess: Array,
) -> Iterator[Step]:
    """Yield the steps of the pure-state scheme. `guess` is at the first window's start.

    Beside the data, a stack holds small errors of it, which follow the linearised fit. To the next
    two a random change of the state is added, and taken out again after the fit.
    """
    random = np.random.default_rng(0)
    size = len(b)
    forms = (vec(b) @ held.T).transpose(2, 0, 1)  # held vec Q = Σ a[k] forms[:, k, l] conj(a[l])
    predicted = None
    for past, window, products, onward, latest in _windows(xp, history, unitaries, layout):
        a = products[-1] @ guess if predicted is None else onward.conj().T @ latest @ predicted
        backward = xp.stack([c.conj().T for c in products])
        q = xp.vstack([held @ vec(stack).T for stack in window])
        changes = xp.asarray(random.standard_normal((2 * size - 2, q.shape[1])))
        changes *= xp.asarray([0, 1, 1, 0]) / (2 * size) ** 0.5
        for _ in range(_FIT_ITERATIONS):
            states = backward @ a
            of_ket = xp.einsum("mkl,jl->jmk", forms, states.conj()) @ backward
            of_bra = xp.einsum("mkl,jk->jml", forms, states) @ backward.conj()
            # The 2n − 2 directions that change neither the norm nor the global phase.
            across = xp.linalg.qr(a[:, None], mode="complete")[0][:, 1:]
            tangents = xp.hstack([across, 1j * across])
            jacobian = (of_ket @ tangents + of_bra @ tangents.conj()).reshape(len(q), 2 * size - 2)
            misfit = q + jacobian @ changes
            misfit[:, 0] -= (of_ket @ a).ravel()
            x, rank, condition = pseudoinverse_solve(
                xp,
                xp.vstack([jacobian.real, jacobian.imag]),
                xp.vstack([misfit.real, misfit.imag]),
                r_tol,
            )
            a = a + tangents @ x[:, 0]
            a /= xp.linalg.norm(a)
            if xp.linalg.norm(x[:, 0]) < _CONVERGED_STEP:
                break
        predicted = onward @ a
        moves = onward @ tangents @ (x - changes)
        moves[:, 0] = predicted / 2
        half = xp.einsum("kx,kbc->xbc", moves, xp.einsum("l,klbc->kbc", predicted.conj(), b))
        past.append(half + half.conj().swapaxes(1, 2))
        residual = float(xp.linalg.norm((misfit - jacobian @ x)[:, 0]))
        yield Step(past[-1], predicted, residual, rank, condition)
