"""What a mean field misses: the terms of dQ/dt, the two-electron density matrix and the energy."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.analysis.derived import Derived, deriving_from, reduction_of
from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.resources import require_memory
from rdmcore.base.thresholds import ROUNDING
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.ci.spaces.full import FullSpace
from rdmcore.ci.two_rdm import determinant_part
from rdmcore.dynamics.equation import Equation
from rdmcore.dynamics.instant_field import terms_at
from rdmcore.dynamics.mean_field import MeanField, commutator_rate
from rdmcore.memory.windows import has_hidden_populations
from rdmcore.runs.results import (
    FunctionalRun,
    Propagation,
    Trajectory,
    checked_rows,
    require_result,
)

_CHUNK_ENTRIES = 2**19  # Times are handled in chunks of this size, so that temporaries stay small.
_OPEN_SHELL = "in an open shell, part of exchange lands in correlation, as Q is summed over spin"


@dataclass(frozen=True, eq=False, repr=False)
class _Series(Derived):
    """Arrays against time."""

    def arrays(self) -> dict[str, Array]:
        """Return the arrays by name, `times` first."""
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return {name: values for name, values in arrays.items() if not name.startswith("_")}

    def _caveat_rows(self) -> dict[str, str]:
        return {"note": _OPEN_SHELL} | super()._caveat_rows()


@dataclass(frozen=True, eq=False, repr=False)
class EquationOfMotion(_Series):
    """dQ/dt = one_body + mean_field + correlation, each `(times, K, K)` and Hermitian.

    Attributes:
        one_body: −i[h(t), Q], where h holds the field, any `Potential` and a frozen core's field.
        mean_field: −i[J − X/2, Q], with J_pq = Σ (pq|rs) Q_sr and X_pq = Σ (ps|rq) Q_sr.
        correlation: C(t), the rest. It is NaN before a scheme's first computed step. In an open
            shell it holds part of exchange too, since X/2 is exchange for equal spin densities.
        warnings, reduction: The texts of the run's warnings, and of its reduction's error.
    """

    times: RealArray
    one_body: ComplexArray
    mean_field: ComplexArray
    correlation: ComplexArray
    _result: Trajectory = dataclasses.field(kw_only=True)
    _rows: IntArray = dataclasses.field(kw_only=True)

    @property
    def total(self) -> ComplexArray:
        """dQ/dt of the run."""
        return np.asarray(self.one_body + self.mean_field + self.correlation)

    def truncation(self, index: int = -1) -> ComplexArray:
        """Return the part of `correlation` at `times[index]` that the cumulant λ does not give.

        In full CI, C = −i(F − F†) with F[b,c] = Σ (bq|rs) λ[c,q,r,s], and this is zero. In CIS, or
        among a few states, the dynamics also drops whatever H would carry out of the space.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
            >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
            >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
            >>> terms = rdmcore.equation_of_motion(result)
            >>> print(f"{abs(terms.truncation(60)).max():.6f}")
            0.000000
        """
        place = checked_rows("index", checks.integer("index", index), len(self.times))[0]
        connected = cumulant(self._result, int(self._rows[place]))
        integrals = _equation(self._result, "truncation").repulsion_integrals()
        half = -1j * np.tensordot(integrals, connected, axes=((1, 2, 3), (1, 2, 3)))
        return np.asarray(self.correlation[place] - half - half.conj().T)

    def summary(self) -> dict[str, str]:
        rows = {"times": f"{len(self.times):,}, from {self.times[0]:.4g} to {self.times[-1]:.4g}"}
        for name, values in list(self.arrays().items())[1:]:
            largest = np.fmax.reduce(np.linalg.norm(values, axis=(1, 2)))
            rows[name.replace("_", " ")] = f"norm up to {largest:.3g}"
        system = self._result.system
        assert system.hamiltonian is not None
        lacks_states = system.state_shape(0)[0] < system.hamiltonian.n_determinants
        if lacks_states or not isinstance(system.hamiltonian.space, FullSpace):
            rows["space"] = "less than full CI; truncation(index) gives its share of correlation"
        return rows | self._caveat_rows()


@dataclass(frozen=True, eq=False, repr=False)
class Energy(_Series):
    """total = ⟨H(t)⟩ = the sum of the other parts, each `(times,)` in hartree.

    Attributes:
        constant: The nuclei's repulsion and a frozen core's energy.
        one_body: tr(h Q), without the field.
        hartree, exchange: ½ tr(J Q) and −¼ tr(X Q).
        correlation: ½ Σ (pq|rs) λ[p,q,r,s] of the cumulant λ. It is not E − E(Hartree-Fock). In
            an open shell it holds part of exchange too, so it is not zero even for one electron.
        field: The electrons' energy in the field and in any `Potential`.
        warnings, reduction: The texts of all warnings, the run's too, and of its reduction's error.
    """

    times: RealArray
    total: RealArray
    constant: RealArray
    one_body: RealArray
    hartree: RealArray
    exchange: RealArray
    correlation: RealArray
    field: RealArray

    def summary(self) -> dict[str, str]:
        rows = {
            name.replace("_", " "): f"{np.fmin.reduce(values):.9g} to {np.fmax.reduce(values):.9g}"
            for name, values in self.arrays().items()
        }
        return rows | self._caveat_rows()


def _equation(result: Trajectory, needed_by: str) -> Equation:
    require_result(result).require_wave_function(needed_by)
    equation = Equation(result.system, result.drive, needed_by)
    if result.state is None:
        raise ValueError(
            f"{needed_by} needs the state, which this result did not keep: pass keep_state=True "
            "to tdci or propagate"
        )
    return equation


def _chunks(
    result: Trajectory, equation: MeanField, rows: IntArray
) -> Iterator[tuple[slice, ComplexArray, Array, RealArray]]:
    """Yield a slice of `rows`, with Q, the states and the drive's strengths at those times.

    A functional's run has no states, and gives its energies in their place.
    """
    source = result.energies if isinstance(result, FunctionalRun) else result.state
    hamiltonian = result.system.hamiltonian
    assert source is not None
    assert hamiltonian is not None
    system = result.system.as_system
    entries = source[0].size if system is None else system.n_states**2
    step = max(1, _CHUNK_ENTRIES // max(entries, hamiltonian.n_orbitals**2))
    if system is not None:  # Each chunk reads all of B.
        step = max(step, 16)
    for first in range(0, len(rows), step):
        chosen = rows[first : first + step]
        strengths = equation.strengths(chosen * result.every)
        states = checks.to_host(source[chosen])
        yield slice(first, first + step), result.rdm_at(chosen), states, strengths


def _warn_if_undetermined(result: Trajectory, rows: IntArray, what: str) -> None:
    """A window can fix Q and its future, and still leave parts of the state open."""
    if not isinstance(result, Propagation):
        return
    ranks = result.rank[rows]
    short = np.flatnonzero((ranks >= 0) & (ranks < result.unknowns))
    if len(short):
        warn(
            f"{what} may be wrong from t = {result.times[rows[short[0]]]:.4g}: the window, of rank "
            f"{ranks[short[0]]} for {result.unknowns} unknowns, does not determine the state. Use "
            "method='pure' or a longer window, or take it from tdci"
        )
    elif has_hidden_populations(result):
        warn(
            f"{what} may be wrong: Q does not show how the state is shared between groups of "
            "states that the field does not join. Give states=system.reachable(field, initial)"
        )


def equation_of_motion(
    result: Trajectory, indices: ArrayLike | slice | None = None
) -> EquationOfMotion:
    """dQ/dt = −i[h(t), Q] − i[J − X/2, Q] + C(t), term by term, from the state at each time.

    The terms add up to the rate of change of the run's own Q, in any space of states. h(t) holds
    the field at each time, without kicks. Under `"midpoint"` and `"magnus4"` that is interpolated
    from the samples of the run, as `result.field` belongs to the middle of each step.

    Args:
        result: From `tdci` or `propagate`, with `keep_state=True`.
        indices: The entries of `result.times` to use. By default, all.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> terms = rdmcore.equation_of_motion(result)
        >>> print(terms.correlation.shape, f"{abs(terms.correlation).max():.4f}")
        (201, 2, 2) 0.3775
    """
    equation = _equation(result, "equation_of_motion")
    rows = checked_rows("indices", indices, len(result.times))
    shape = (len(rows), *equation.one_body.shape)
    what = f"the equation of motion at {len(rows):,} times"
    require_memory(48.0 * np.prod(shape, dtype=float), what, "choose fewer with indices=")
    one_body, mean_field, correlation = (np.empty(shape, np.complex128) for _ in range(3))
    # A run that diverged has its own warning.
    with deriving_from(result) as warnings, np.errstate(over="ignore", invalid="ignore"):
        for part, rdm, states, strengths in _chunks(result, equation, rows):
            one_body[part] = commutator_rate(equation.driven(strengths), rdm)
            mean_field[part] = equation.mean_field(rdm)
            total = equation.dynamics.rates(states, strengths)
            correlation[part] = total - one_body[part] - mean_field[part]
    terms = one_body, mean_field, correlation
    return EquationOfMotion(
        result.times[rows],
        *terms,
        warnings=tuple(warnings),
        reduction=reduction_of(result),
        _result=result,
        _rows=rows,
    )


def _trace(operator: Array, rdm: Array) -> RealArray:
    return np.asarray(np.einsum("...pq,...qp->...", operator, rdm).real)


def _mean_field_for_energy(result: Trajectory) -> MeanField:
    if not isinstance(result, FunctionalRun):
        return _equation(result, "energy")
    if result.energies is None:
        raise ValueError(
            f"energy needs a functional that comes from an energy, as HartreeFock, LDA and "
            f"AdiabaticallyExact do, got {result.functional}"
        )
    assert result.system.hamiltonian is not None
    return MeanField(result.system.hamiltonian.integrals, result.drive)


def energy(result: Trajectory, indices: ArrayLike | slice | None = None) -> Energy:
    """⟨H(t)⟩ and its parts, each `(times,)`. The arguments are those of `equation_of_motion`.

    For a run of `HartreeFock`, `LDA` or `AdiabaticallyExact`, it is the functional's energy.
    `exchange` is then that of its orbitals, and `correlation` the rest.

    Warns:
        AccuracyWarning: If a scheme's window does not determine the state.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> parts = rdmcore.energy(result)
        >>> print(f"{parts.total[0]:.4f} before the pulse, {parts.total[-1]:.4f} after it")
        -1.2361 before the pulse, -1.1649 after it
    """
    equation = _mean_field_for_energy(result)
    rows = checked_rows("indices", indices, len(result.times))
    with deriving_from(result) as warnings:
        _warn_if_undetermined(result, rows, "the energy")
    internal, one_body, hartree, exchange, field = np.empty((5, len(rows)))
    with np.errstate(over="ignore", invalid="ignore"):
        for part, rdm, states, strengths in _chunks(result, equation, rows):
            coulomb_matrix, exchange_matrix = equation.coulomb_exchange(rdm)
            one_body[part] = _trace(equation.one_body, rdm)
            hartree[part] = _trace(coulomb_matrix, rdm) / 2
            exchange[part] = -_trace(exchange_matrix, rdm) / 4
            field[part] = _trace(equation.driven(strengths) - equation.one_body, rdm)
            if isinstance(equation, Equation):
                internal[part] = equation.dynamics.internal_energies(states)
            else:
                internal[part] = states
    if result.system.orbitals.core_dipole is not None:
        field -= (
            terms_at(result.drive, rows * result.every)[:, :3] @ result.system.orbitals.core_dipole
        )
    assert result.system.hamiltonian is not None
    constant = np.full(len(rows), result.system.hamiltonian.constant)
    correlation = internal - constant - one_body - hartree - exchange
    parts = constant, one_body, hartree, exchange, correlation, field
    return Energy(
        result.times[rows],
        internal + field,
        *parts,
        warnings=tuple(warnings),
        reduction=reduction_of(result),
    )


def two_rdm(result: Trajectory, index: int = -1) -> ComplexArray:
    """Γ[p,q,r,s] = ⟨p† r† s q⟩ at `times[index]`, summed over spin, as PySCF orders it.

    It is `(K, K, K, K)`, over the orbitals of Q, so it leaves out a frozen core. The repulsion
    energy is ½ Σ (pq|rs) Γ[p,q,r,s].

    Warns:
        AccuracyWarning: If a scheme's window does not determine the state.

    Examples:
        The chance that both electrons are on the first site is Γ[0,0,0,0] / 2.

        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> print(f"{rdmcore.two_rdm(result, 0)[0, 0, 0, 0].real / 2:.4f}")
        0.1382
    """
    equation = _equation(result, "two_rdm")
    rows = checked_rows("index", checks.integer("index", index), len(result.times))
    assert result.state is not None
    state = checks.to_host(result.state[rows[0]])
    if not np.isfinite(state).all():
        raise ValueError(
            f"index must point at a time with a state, got {index}; a scheme has one from its "
            f"first computed step, {getattr(result, 'start', 0)}, for as long as it stays finite"
        )
    _warn_if_undetermined(result, rows, "the two-electron density matrix")
    weights, vectors = (np.ones(1), state[:, None]) if state.ndim == 1 else np.linalg.eigh(state)
    used = np.abs(weights) > ROUNDING
    ci_vectors = result.system.over_determinants(vectors[:, used])
    return equation.pairs.two_rdm(ci_vectors.T, weights[used])


def cumulant(result: Trajectory, index: int = -1) -> ComplexArray:
    """λ[p,q,r,s] = Γ[p,q,r,s] − Q[q,p] Q[s,r] + ½ Q[s,p] Q[q,r], with Γ from `two_rdm`.

    It is `(K, K, K, K)`: the part of Γ that Q does not give. For a closed-shell determinant it is
    zero.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> print(f"{rdmcore.cumulant(result, 0)[0, 0, 0, 0].real:.4f}")
        -0.2236
    """
    pairs = two_rdm(result, index)
    pairs -= determinant_part(checks.to_host(result.rdm[index]))
    return pairs
