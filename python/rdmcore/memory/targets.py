"""What a memory kernel can predict besides Q: anything that is linear in the state P."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, ComplexArray
from rdmcore.dynamics.equation import Equation
from rdmcore.schemes.model import StateSpaceModel

_NAMES = ("rdm", "two_body", "correlation")
_ASYMMETRY = 1e-12  # Operators are Hermitian if O − O† is below this share of their largest entry.


class KernelTarget:
    """Values tr(O P) of operators O among a model's states.

    Attributes:
        name: `"two_body"`, `"correlation"` or `"observable"`.
        shape: That of the values.
        real: Whether the operators are Hermitian.
        mean_field: For `"correlation"`, the function of Q that is left to subtract. Else None.
    """

    def __init__(self, target: str | ArrayLike, model: StateSpaceModel) -> None:
        self._model = model
        self._fixed: Array | None = None
        if isinstance(target, str):
            self.name = checks.choice("target", target, _NAMES)
            self.shape = model.mean.shape
            self.real = False
            self._equation = Equation(model.system, model.drive, f"target={target!r}")
            self._couplings = model.system.couplings(model.drive.directions, model.drive.operators)
        else:
            self.name = "observable"
            self._fixed, self.shape = _observables(checks.array("target", target), model)
            asymmetry = np.abs(self._fixed - self._fixed.conj().swapaxes(1, 2)).max()
            self.real = bool(asymmetry <= _ASYMMETRY * np.abs(self._fixed).max())
        self.mean_field = self._equation.mean_field if self.name == "correlation" else None
        count = int(np.prod(self.shape))
        require_memory(
            128.0 * count * model.n_states**2,
            f"a target of {count:,} numbers among {model.n_states:,} states",
            "keep fewer states",
        )

    def operators(self, step: int) -> tuple[Array, float]:
        """Return O as `(count, r, r)` at a step, and the size of the terms that cancel in it."""
        if self._fixed is not None:
            return self._fixed, float(np.linalg.norm(self._fixed))
        # The two-body term is the whole of dQ/dt, less its one-body term −i [h, Q].
        model = self._model
        strengths = self._equation.strengths(np.array([step]))
        whole = np.diag(model.system.energies - model.system.energies.min())
        whole = whole - np.tensordot(strengths[0], self._couplings, axes=1)
        hamiltonian = model.basis.conj().T @ whole @ model.basis
        h = self._equation.driven(strengths)[0]
        b = model.b_tensor
        one_body = (-1j * (h @ b - b @ h)).transpose(2, 3, 1, 0)
        entries = b.transpose(2, 3, 1, 0)  # Q[b,c] = tr(entries[b,c] P).
        rate: ComplexArray = 1j * (hamiltonian @ entries - entries @ hamiltonian)
        scale = np.linalg.norm(b) * (np.abs(hamiltonian).max() + np.abs(h).max())
        return (rate - one_body).reshape(-1, *hamiltonian.shape), float(scale)

    def value(self, step: int, density: Array) -> Array:
        """Return tr(O P) for P `(r, r)`."""
        values = np.einsum("mlk,kl->m", self.operators(step)[0], density).reshape(self.shape)
        return np.asarray(values.real if self.real else values)


def _observables(given: Array, model: StateSpaceModel) -> tuple[Array, tuple[int, ...]]:
    """Return the matrices `(count, r, r)` of two-electron operators, or of ones among states."""
    orbitals = (model.system.n_orbitals,) * 4
    states = (model.system.n_states,) * 2
    if given.ndim in (2, 3) and given.shape[-2:] == states and given.size:
        return model.basis.conj().T @ given.reshape(-1, *states) @ model.basis, given.shape[:-2]
    if given.ndim not in (4, 5) or given.shape[-4:] != orbitals or not given.size:
        raise ValueError(
            f"target must be one of {_NAMES}, a two-electron operator of shape {orbitals}, a "
            f"matrix {states} among the states, or a stack of either, got shape {given.shape}"
        )
    pairs = Equation(model.system, model.drive, "a two-electron target").pairs
    vectors = model.system.over_determinants(model.basis).T
    return pairs.operator_matrices(vectors, given.reshape(-1, *orbitals)), given.shape[:-4]
