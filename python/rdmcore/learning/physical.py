"""From the fitted channels to the dipole's matrices, and to a B that `System` accepts."""

from typing import NamedTuple

import numpy as np

from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import ComplexArray, RealArray
from rdmcore.learning.channels import Channels
from rdmcore.learning.descent import Trial
from rdmcore.learning.readout import dipole_readout
from rdmcore.window.coordinates import Coordinates


class Operators(NamedTuple):
    """What is observed, between the model's states.

    Attributes:
        dipole: `(3, n, n)`, with the recordings' offset. It is NaN along an unknown axis.
        b_tensor: `(n, n, K, K)`, or None.
        orbital_dipole: `(3, K, K)`, the d for which the dipole is tr(d Q), or None.
    """

    dipole: ComplexArray
    b_tensor: ComplexArray | None = None
    orbital_dipole: ComplexArray | None = None

    def dipole_of(self, states: ComplexArray) -> RealArray:
        """Return `(times, 3)` for the states `(times, n)`."""
        images = states @ self.dipole.swapaxes(1, 2)
        return np.asarray(np.einsum("atk,tk->ta", images, states.conj()).real.copy())


def physical_operators(trial: Trial, channels: Channels, noise: float) -> Operators:
    """Return the operators of a fit to all channels, after the least change that makes them agree.

    Then tr Q is a whole number, and a term's operator is the same in H as it is in Q.
    """
    fit, objective = trial
    terms = channels.terms
    unit = np.eye(fit.model.size)
    basis = np.vstack([group.basis for group in objective.groups])
    operators = np.tensordot(basis.T, objective.operators(fit), axes=1)
    operators += np.multiply.outer(channels.start, unit)
    dipole = _dipole(operators, fit.model.couplings, channels)
    if channels.n_orbitals == 0:
        return Operators(dipole)

    coordinates = Coordinates.complete(channels.n_orbitals)
    identity = coordinates.of(np.eye(channels.n_orbitals))
    entries = operators[channels.rdm]
    electrons = round(identity @ channels.start[channels.rdm])
    conditions = [(identity, electrons * unit)]
    is_known = np.isfinite(dipole[:, 0, 0])
    readout = dipole_readout(channels.recordings, noise, is_known)
    if readout is not None:
        offsets = np.nan_to_num(dipole[:, 0, 0].real) - readout @ entries[:, 0, 0].real
        readout += np.outer(offsets, identity / electrons)
        axes = terms.axes[np.abs(terms.axes) @ ~is_known < INPUT_ROUNDING]
        conditions += zip(axes @ readout, np.tensordot(axes, np.nan_to_num(dipole), 1), strict=True)
    if terms.potentials.shape[1] == len(identity):
        conditions += zip(-terms.potentials, operators[len(terms.axes) : terms.count], strict=True)
    entries = _nearest(entries, conditions)
    entries = _nearest(entries, conditions[:1])  # The trace must hold even if the others conflict.

    # Q = Σ_c (ψ† O_c ψ) X_c and P[k,l] = ψ_k conj(ψ_l), so B[k,l] = Σ_c O_c[l,k] X_c.
    by_states = entries.transpose(2, 1, 0)
    b_tensor = coordinates.matrices(by_states.real) + 1j * coordinates.matrices(by_states.imag)
    if readout is None:
        return Operators(dipole, b_tensor)
    dipole[is_known] = np.tensordot(readout[is_known], entries, axes=1)
    return Operators(dipole, b_tensor, coordinates.matrices(readout))


def _dipole(operators: ComplexArray, couplings: ComplexArray, channels: Channels) -> ComplexArray:
    """Return the dipole. Where a field lay it is the coupling, and elsewhere a free channel."""
    axes = channels.terms.axes
    dipole = operators[channels.dipole]
    is_known = (axes**2).sum(axis=0) > 1 - INPUT_ROUNDING**2
    is_known |= channels.recorded[:, channels.dipole].any(axis=0)
    conditions = []
    for term in np.flatnonzero(np.abs(axes) @ ~is_known < INPUT_ROUNDING):
        along = operators[term]
        if not channels.recorded[:, term].any():  # The dynamics do not show its offset.
            along = couplings[term] + axes[term] @ dipole[:, 0, 0] * np.eye(len(along))
        conditions.append((axes[term], along))
    return np.where(is_known[:, None, None], _nearest(dipole, conditions), np.nan)


def _nearest(
    operators: ComplexArray, conditions: list[tuple[RealArray, ComplexArray]]
) -> ComplexArray:
    """Return the nearest operators of which each condition's combination is its matrix."""
    if not conditions:
        return operators
    rows, wanted = map(np.array, zip(*conditions, strict=True))
    misses = wanted - np.tensordot(rows, operators, axes=1)
    change: ComplexArray = np.tensordot(np.linalg.pinv(rows, INPUT_ROUNDING), misses, axes=1)
    return operators + change
