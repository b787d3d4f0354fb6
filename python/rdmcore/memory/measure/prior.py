"""The mean state of a forecast's prior."""

import contextlib

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.execution import core_execution
from rdmcore.base.thresholds import INPUT_ROUNDING, ROUNDING
from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.evolution import Evolution
from rdmcore.fields.potential import refuse_absorber
from rdmcore.fields.sampling import FieldLike
from rdmcore.memory.measure.resolved_field import field_description
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.systems.subspace import Mixture
from rdmcore.systems.system import System

_EIGENVALUE_ROUNDING = 1e-10  # How far below zero an eigenvalue of a density matrix may lie.
_SAME_ENERGY = 1e-8  # In hartree. Only systems with energies this close can share their states.
_SAME_ELEMENT = 1e-5  # What two converged SCFs of one molecule leave between its matrix elements.
_SAME_INTEGRAL = 1e-9  # In hartree. Closer one-body integrals are over the same orbitals.
_NEGLIGIBLE_POPULATION = 1e-4  # As a share of the noise's variance.


def checked_prior(prior: object, system: System) -> Array:
    """Return populations `(n,)`, or a density matrix `(n, n)` if it has coherences."""
    size = system.n_states
    if isinstance(prior, Trajectory):
        prior.require_wave_function("a prior")
        refuse_absorber(prior.drive)
        for text in prior.warnings:
            warn(text)
        prior = _last_populations(prior, system)
    given = checks.array("prior", prior)
    if given.shape not in ((size,), (size, size)):
        raise ValueError(
            f"prior must be populations ({size},) or a density matrix ({size}, {size}) of this "
            f"system's {size} states, or a result, got shape {given.shape}"
        )
    if given.ndim == 2:
        given = checks.hermitian("prior", given, INPUT_ROUNDING)
        if not (given - np.diag(np.diagonal(given))).any():
            given = np.diagonal(given)
    weights = checks.real_array("prior", given) if given.ndim == 1 else np.linalg.eigvalsh(given)
    if weights.min() < (-ROUNDING if given.ndim == 1 else -_EIGENVALUE_ROUNDING):
        raise ValueError(f"prior must have no negative population, got {weights.min():.3g}")
    if abs(weights.sum() - 1) > INPUT_ROUNDING:
        raise ValueError(f"prior must have populations that sum to 1, got {weights.sum():.8g}")
    if np.sort(weights)[:-1].sum() <= ROUNDING * size:
        warn(
            "the prior is one pure state, which leaves nothing to forecast; give the populations "
            "of several states"
        )
    return np.asarray((weights.clip(0) if given.ndim == 1 else given) / weights.sum())


def _last_state(result: Trajectory) -> Array:
    """Return the last state, from the full dynamics unless the result holds the true one.

    A linear scheme fits only the part of P that moves Q, so its P has other populations.
    """
    state = result.state
    fitted_matrix = isinstance(result, Propagation) and state is not None and state.ndim == 3
    if state is not None and not fitted_matrix and np.isfinite(state[-1]).all():
        return np.asarray(state[-1])
    if result.inputs.get("history_given"):
        raise ValueError(
            'a run from a history determines its populations only with method="pure" and '
            "keep_state=True; pass those, or give the populations as prior"
        )
    steps = round(float(result.times[-1]) / result.dt)
    states = tdci(
        result.system,
        result.drive,
        dt=result.dt,
        steps=steps,
        initial=result.inputs.get("initial", result.system.ground_index),
        keep_state=True,
        every=max(steps, 1),
    ).state
    assert states is not None
    return np.asarray(states[-1])


def _last_populations(result: Trajectory, system: System) -> RealArray:
    other = result.system.as_system
    if (
        other is None
        or other.b_tensor.shape != system.b_tensor.shape
        or not np.allclose(other.energies, system.energies, rtol=0, atol=_SAME_ENERGY)
    ):
        return np.abs(_projected(result, system)) ** 2
    last = _last_state(result)
    populations = populations_of(np.abs(last) ** 2 if last.ndim == 1 else last).clip(0)
    if other is system or _same_states(other, system, populations):
        return populations
    with contextlib.suppress(ValueError):  # They may be other mixtures of degenerate states.
        return np.abs(_projected(result, system)) ** 2
    warn(
        "the result given as prior is a run of another system, with the same energies but other "
        "states or dipoles, and its populations are taken state by state; give a run of this "
        "system, or the populations themselves"
    )
    return populations


def _same_states(first: System, second: System, populations: RealArray) -> bool:
    """Compare populated states by what depends on neither their phases nor the orbitals."""

    def invariants(system: System) -> RealArray:
        sizes = [np.linalg.norm(row, axis=(1, 2)) for row in system.b_tensor]
        means = np.diagonal(system.dipole, axis1=1, axis2=2).real
        return np.array([sizes, *np.abs(system.dipole), *map(np.diag, means)])

    weights = np.sqrt(np.outer(populations, populations))
    return bool((weights * np.abs(invariants(first) - invariants(second))).max() < _SAME_ELEMENT)


def _projected(result: Trajectory, system: System) -> Array:
    """Return the last state of a run in other states of the same determinants."""
    other = result.system
    own, theirs = system.hamiltonian, other.hamiltonian
    fault = f"a result as prior must be a run of {system.title()}, got one of {other.title()}"
    if (
        own is None
        or theirs is None
        or own.one_body.shape != theirs.one_body.shape
        or not np.array_equal(own.integrals.reference, theirs.integrals.reference)
        or not np.array_equal(own.ci, theirs.ci)
        or not np.allclose(own.one_body, theirs.one_body, rtol=0, atol=_SAME_INTEGRAL)
    ):
        raise ValueError(fault)
    last = _last_state(result)
    if last.ndim == 2 or not other.has_ci_vectors:
        raise ValueError(fault)
    try:
        return system.state(other.over_determinants(last))
    except ValueError as error:
        raise ValueError(f"{fault}, whose last state it cannot represent: {error}") from None


def populations_of(prior: Array) -> RealArray:
    """Return the populations of a checked prior."""
    return prior if prior.ndim == 1 else np.diagonal(prior).real


def warn_beyond_reduction(system: System, prior: Array, noise: float, field: FieldLike) -> None:
    """Warn where a system from `reduce` is asked about more than the run that it was built for."""
    reduction = system.reduction
    if reduction is None:
        return
    for text in reduction.warnings:
        warn(text)
    known = [drive.description for drive in reduction.drives]
    if field is not None and field_description(field) not in known:
        warn(f"this reduced system was built for another field, {known[0]:.200}; use solve")

    visited = np.zeros(system.n_states)
    drives = reduction.drives if np.isfinite(reduction.error) else ()
    for drive in drives:
        couplings = system.couplings(drive.directions, drive.operators)
        evolution = Evolution(system.energies, couplings, drive)
        run = evolution.trajectory(reduction.initial[None], 0, drive.steps, core_execution(1))
        for _, states in run:
            visited = np.maximum(visited, (np.abs(states) ** 2).max(axis=(0, 1), initial=0.0))
    # A state matters if the prior has over twice what the run had of it, and H moves it elsewhere.
    excess = populations_of(prior) - 2 * visited
    leak = 0.0
    relevant = np.count_nonzero(excess > _NEGLIGIBLE_POPULATION * noise**2)
    for state in np.argsort(-excess)[:relevant]:
        residual = 1.0
        if system.hamiltonian is not None and system.ci_vectors is not None:
            vector = system.ci_vectors[:, state]
            moved = system.hamiltonian.apply(vector)
            residual = float(np.linalg.norm(moved - system.energies[state] * vector))
        leak += excess[state] * residual**2
        if leak > noise**2:
            warn(
                "this reduced system cannot represent the prior, which has weight on states that "
                "its run hardly visits and that are not stationary states of the molecule; give "
                "that run as prior, or a system from solve"
            )
            return


def mixture_of(prior: Array) -> Mixture:
    """Return the eigenvectors of a checked prior that have any population."""
    if prior.ndim == 1:
        populated = np.flatnonzero(prior)
        return Mixture(np.eye(len(prior))[:, populated], prior[populated], pure=False)
    used = np.flatnonzero(prior.any(axis=0))
    weights, inside = np.linalg.eigh(prior[np.ix_(used, used)])
    vectors = np.zeros((len(prior), len(used)), dtype=inside.dtype)
    vectors[used] = inside
    return Mixture(vectors[:, weights > ROUNDING], weights[weights > ROUNDING], pure=False)
