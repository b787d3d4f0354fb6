"""The mean state of a forecast's prior."""

from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.types import Array, RealArray
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.systems.subspace import Mixture
from rdmcore.systems.system import System

_SLACK = 1e-6
_ROUNDING = 1e-15


def checked_prior(prior: Any, system: System) -> Array:
    """Return populations `(n,)`, or a density matrix `(n, n)` if it has coherences."""
    size = system.n_states
    if isinstance(prior, Trajectory):
        prior = _last_populations(prior, system)
    given = checks.array("prior", prior)
    if given.shape not in ((size,), (size, size)):
        raise ValueError(
            f"prior must be populations ({size},) or a density matrix ({size}, {size}) of this "
            f"system's {size} states, or a result, got shape {given.shape}"
        )
    if given.ndim == 2:
        given = checks.hermitian("prior", given, _SLACK)
        if not (given - np.diag(np.diagonal(given))).any():
            given = np.diagonal(given)
    weights = checks.real_array("prior", given) if given.ndim == 1 else np.linalg.eigvalsh(given)
    if weights.min() < (-_ROUNDING if given.ndim == 1 else -1e-10):
        raise ValueError(f"prior must have no negative population, got {weights.min():.3g}")
    if abs(weights.sum() - 1) > _SLACK:
        raise ValueError(f"prior must have populations that sum to 1, got {weights.sum():.8g}")
    if np.sort(weights)[:-1].sum() <= _ROUNDING * size:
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
        initial=result.inputs.get("initial", int(result.system.energies.argmin())),
        keep_state=True,
        every=max(steps, 1),
    ).state
    assert states is not None
    return np.asarray(states[-1])


def _last_populations(result: Trajectory, system: System) -> RealArray:
    other = result.system
    if other is not system and not (
        other.b_tensor.shape == system.b_tensor.shape
        and np.allclose(other.energies, system.energies, rtol=0, atol=1e-8)
    ):
        raise ValueError(
            f"a result as prior must be a run of {system!r}, whose states it populates, got one "
            f"of {other!r}"
        )
    last = _last_state(result)
    return (np.abs(last) ** 2 if last.ndim == 1 else np.diagonal(last).real).clip(0)


def mixture_of(prior: Array) -> Mixture:
    """Return the eigenvectors of a checked prior that have any population."""
    if prior.ndim == 1:
        present = np.flatnonzero(prior)
        return Mixture(np.eye(len(prior))[:, present], prior[present], pure=False)
    used = np.flatnonzero(prior.any(axis=0))
    weights, inside = np.linalg.eigh(prior[np.ix_(used, used)])
    vectors = np.zeros((len(prior), len(used)), dtype=inside.dtype)
    vectors[used] = inside
    return Mixture(vectors[:, weights > _ROUNDING], weights[weights > _ROUNDING], pure=False)
