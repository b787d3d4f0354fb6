"""Whether a self-consistent determinant is a minimum of the energy, or only a saddle.

An iteration keeps the symmetry of its first guess, so it can end on a saddle that lies far above
the ground state. From the lowest orbitals of h, it does so for N₂.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rdmcore.base.types import Array, RealArray

# It takes filled orbitals `(K, N/2)` to h plus the functional's operator, `(K, K)`.
OperatorOf: TypeAlias = Callable[[Array], Array]

SAME_ENERGY = 1e-6  # In hartree. A functional in single precision resolves no less.
_PROBE = 1e-4  # The angle of the rotation whose effect stands for a derivative.
_MOST_PROBES = 40
_RESOLVED = 0.01  # The least curvature is known once its residual is this share of it.
_DEPENDENT = 1e-6  # A unit vector with less than this outside the earlier ones adds nothing.
_ANGLES = np.pi / 2.0 ** np.arange(1, 7)  # The first exchanges a filled orbital for an empty one.


@dataclass(frozen=True, eq=False)
class Determinant:
    """Doubly occupied orbitals `(K, N/2)`, and the operator `(K, K)` that they give."""

    filled: Array
    operator: Array

    @cached_property
    def projector(self) -> Array:
        """Half of its Q."""
        return np.asarray(self.filled @ self.filled.conj().T)

    @cached_property
    def canonical(self) -> tuple[Array, Array, RealArray]:
        """The filled and the empty eigenvectors, and the gaps `(empty, filled)` of their levels."""
        rest = np.linalg.qr(self.filled, mode="complete")[0][:, self.filled.shape[1] :]
        lower, filled = np.linalg.eigh(self.filled.conj().T @ self.operator @ self.filled)
        upper, empty = np.linalg.eigh(rest.conj().T @ self.operator @ rest)
        return self.filled @ filled, rest @ empty, upper[:, None] - lower

    def gap(self) -> float:
        """Return how far the lowest empty level lies above the highest filled one."""
        return float(self.canonical[2].min(initial=np.inf))

    def energy_above(self, other: "Determinant") -> float:
        """Integrate tr(operator dQ) by the trapezoid rule, which is exact for Hartree-Fock."""
        return float(np.vdot(self.projector - other.projector, self.operator + other.operator).real)

    def rotated(self, rotation: Array) -> Array:
        """Return the filled orbitals after a rotation `(empty, filled)` of the canonical ones."""
        filled, empty, _ = self.canonical
        into, angles, out_of = np.linalg.svd(rotation, full_matrices=False)
        turned = filled @ out_of.conj().T * np.cos(angles) + empty @ into * np.sin(angles)
        return np.asarray(filled + (turned - filled @ out_of.conj().T) @ out_of)


def _curvature_along(found: Determinant, operator_of: OperatorOf, rotation: Array) -> Array:
    """Return a quarter of the energy's Hessian times a unit rotation."""
    filled, empty, gaps = found.canonical
    response = (operator_of(found.rotated(_PROBE * rotation)) - found.operator) / _PROBE
    image = gaps * rotation + empty.conj().T @ (response @ filled)
    return np.asarray(image if np.iscomplexobj(rotation) else image.real)


def _softest_rotation(found: Determinant, operator_of: OperatorOf) -> tuple[float, Array]:
    """Return the least curvature and its unit rotation, by Davidson's method."""
    _, empty, gaps = found.canonical
    real, imaginary = np.random.default_rng(0).standard_normal((2, *gaps.shape))
    residual = real + 1j * imaginary if np.iscomplexobj(empty) else real  # It has no symmetry.
    basis = np.empty((0, gaps.size), residual.dtype)
    images = basis
    for _ in range(_MOST_PROBES):
        new = (residual / gaps).ravel()
        new /= np.linalg.norm(new)
        for _ in range(2):  # The second pass removes the rounding of the first.
            new -= (basis.conj() @ new).real @ basis
        if np.linalg.norm(new) < _DEPENDENT:
            break
        new /= np.linalg.norm(new)
        basis = np.vstack([basis, new])
        image = _curvature_along(found, operator_of, new.reshape(gaps.shape))
        images = np.vstack([images, image.ravel()])
        projected = (basis.conj() @ images.T).real
        curvatures, weights = np.linalg.eigh((projected + projected.T) / 2)
        rotation = (weights[:, 0] @ basis).reshape(gaps.shape)
        residual = (weights[:, 0] @ images).reshape(gaps.shape) - curvatures[0] * rotation
        if np.linalg.norm(residual) <= _RESOLVED * abs(curvatures[0]):
            break
    return float(curvatures[0]), rotation


def ways_down(found: Determinant, operator_of: OperatorOf) -> list[Array]:
    """Return orbitals of less energy, on each side of a saddle that has a gap. A minimum has none.

    Real orbitals stay real, and all stay doubly occupied.
    """
    if found.canonical[2].size == 0:
        return []
    curvature, rotation = _softest_rotation(found, operator_of)
    if curvature >= 0:
        return []
    rotation = rotation / np.linalg.norm(rotation, 2)
    ways = []
    for sign in (1, -1):
        turned = (found.rotated(sign * angle * rotation) for angle in _ANGLES)
        trials = (Determinant(filled, operator_of(filled)) for filled in turned)
        lowest = min(trials, key=lambda trial: trial.energy_above(found))
        if found.energy_above(lowest) > SAME_ENERGY:
            ways.append(lowest.filled)
    return ways
