"""The model that is learned: a few levels, and the operators through which fields act on them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.learning.schedule import Schedule


class Entries(NamedTuple):
    """Real coordinates of Hermitian matrices: the real or imaginary parts of upper entries."""

    rows: IntArray
    columns: IntArray
    is_imaginary: IntArray

    @classmethod
    def complete(cls, size: int) -> Self:
        """Return all size² of them."""
        rows, columns = np.indices((size, size)).reshape(2, -1)
        is_imaginary = (rows > columns).astype(np.int64)
        return cls(np.minimum(rows, columns), np.maximum(rows, columns), is_imaginary)

    def where(self, wanted: Array) -> Self:
        """Return those that a mask or a list of indices selects."""
        return type(self)(*(part[wanted] for part in self))

    def expectations(self, states: ComplexArray) -> RealArray:
        """Return ψ† O ψ as `(entries, times)`, for the O that has a 1 in each coordinate."""
        amplitudes = states.T
        products = amplitudes[self.rows].conj() * amplitudes[self.columns]
        parts = np.where(self.is_imaginary[:, None], -products.imag, products.real)
        return parts * np.where(self.rows == self.columns, 1, 2)[:, None]

    def matrices(self, values: RealArray, size: int) -> ComplexArray:
        """Return Hermitian matrices `(..., size, size)` from coordinates `(..., entries)`."""
        parts = np.zeros((*values.shape[:-1], size, size, 2))
        conjugated = np.where(self.is_imaginary, -values, values)
        parts[..., self.columns, self.rows, self.is_imaginary] = conjugated
        parts[..., self.rows, self.columns, self.is_imaginary] = values
        return parts.view(np.complex128)[..., 0]

    def of(self, matrices: ComplexArray) -> RealArray:
        """Return the coordinates `(..., entries)` of Hermitian matrices."""
        values = matrices[..., self.rows, self.columns]
        return np.where(self.is_imaginary, values.imag, values.real)


class FewLevel(NamedTuple):
    """H(t) = diag(energies) − Σ f_q(t) couplings[q]. Runs start in state 0, whose energy is 0."""

    energies: RealArray
    couplings: ComplexArray  # (terms, n, n)

    @property
    def size(self) -> int:
        """n, the number of states."""
        return len(self.energies)

    def states(
        self, schedules: Sequence[Schedule], steps: Sequence[IntArray], execution: Execution
    ) -> ComplexArray:
        """Return ψ after the given steps of each run, as `(all of those, n)`."""
        samples = [run.positions(each) for run, each in zip(schedules, steps, strict=True)]
        return _core.few_level_states([self] * len(schedules), schedules, samples, execution)

    def in_basis(self, basis: Array) -> "FewLevel":
        """Return the model among the columns of `basis`, which must diagonalise H0."""
        energies = np.abs(basis.T) ** 2 @ self.energies
        return FewLevel(energies, np.ascontiguousarray(basis.conj().T @ self.couplings @ basis))


def states_of_each(
    models: Sequence[FewLevel], schedule: Schedule, steps: IntArray, execution: Execution
) -> ComplexArray:
    """Return ψ of models of one size after the given steps of one run, as `(models, steps, n)`."""
    count = len(models)
    samples = [schedule.positions(steps)] * count
    states = _core.few_level_states(models, [schedule] * count, samples, execution)
    return states.reshape(count, len(steps), -1)


def packed(matrices: ComplexArray) -> RealArray:
    """Return Hermitian matrices `(..., n, n)` as real rows, whose dot product is tr(A B).

    The real part is symmetric and the imaginary part antisymmetric, so their sum holds both.
    """
    return np.asarray(matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


def packed_densities(states: ComplexArray) -> RealArray:
    """Return `packed` of ψ ψ† for each state, without forming the complex matrices."""
    left = np.stack([states.real + states.imag, states.imag - states.real], axis=2)
    right = np.stack([states.real, states.imag], axis=1)
    return np.asarray(left @ right).reshape(len(states), -1)


def expectations(operators: ComplexArray, states: ComplexArray) -> RealArray:
    """Return ψ† O ψ as `(operators, times)`."""
    return packed(operators) @ packed_densities(states).T
