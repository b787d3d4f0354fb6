"""What Q(t) says about the molecule. Each function takes any result."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from rdmcore.base import checks
from rdmcore.base.errors import NotKeptError
from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.kept import require_states
from rdmcore.runs.results import FunctionalRun, Propagation, Trajectory, require_result
from rdmcore.systems.problem import Problem

_HERMITIAN = 1e-12  # The asymmetry that rounding may leave, as a share of the largest entry.


def _at_each_time(result: Trajectory, function: Callable[[Array], Array]) -> Array:
    """Apply a function of Q `(times, K, K)` in pieces, since a run may keep only its orbitals."""
    return np.concatenate([function(rdm) for rdm in require_result(result).pieces()])


def _kept_or_from_rdm(result: Trajectory, name: str, function: Callable[[Array], Array]) -> Array:
    if name in result.kept:
        return result.kept[name].copy()
    if not result.has_rdm:
        raise NotKeptError(name)
    return _at_each_time(result, function)


def _matrix_at(result: Trajectory, index: int) -> Array:
    return require_result(result).rdm_at(result.checked_index(index))


def _orbitals_in_aos(system: Problem) -> tuple[Array, Array]:
    """Return the coefficients of the correlated orbitals, and those of the frozen core."""
    active, core = system.orbitals.coefficients, system.orbitals.core_coefficients
    if active is None:
        raise ValueError(
            "the system has no atomic orbitals: build it from PySCF or XYZ, or give overlap="
        )
    return active, active[:, :0] if core is None else core


def expectation(result: Trajectory, operator: ArrayLike, *, basis: str = "mo") -> Array:
    """⟨O⟩(t) = tr(O Q(t)), real for a Hermitian O.

    Args:
        operator: One matrix, which gives `(times,)`, or a stack, which gives `(times, m)`.
        basis: `"mo"` for the K orbitals of Q. `"ao"` for atomic orbitals, as from `mol.intor`;
            the frozen core is then included. On a grid, either takes operators on its points.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> hopping = [[0, -1], [-1, 0]]
        >>> print(f"{rdmcore.expectation(result, hopping)[0]:.4f}")
        -1.7889
    """
    size = require_result(result).system.n_orbitals
    given = checks.array("operator", operator)
    if checks.choice("basis", basis, ("mo", "ao")) == "ao":
        active, core = _orbitals_in_aos(result.system)
    else:
        given = result.system.in_orbitals(given)
        active = np.eye(size)
        core = active[:, :0]
    if given.ndim not in (2, 3) or given.shape[-2:] != (len(active),) * 2:
        raise ValueError(
            f"operator must have shape ({len(active)}, {len(active)}), or be a stack of such, "
            f"got {given.shape}"
        )
    transposed = (active.conj().T @ given @ active).swapaxes(-1, -2)
    columns = transposed.reshape(*given.shape[:-2], -1).T
    values = _at_each_time(result, lambda rdm: rdm.reshape(len(rdm), -1) @ columns)
    values += 2 * np.trace(core.conj().T @ given @ core, axis1=-2, axis2=-1)
    asymmetry = np.abs(given - given.conj().swapaxes(-1, -2)).max(initial=0.0)
    return values.real if asymmetry <= _HERMITIAN * np.abs(given).max(initial=0.0) else values


def density(result: Trajectory) -> RealArray:
    """Return the electrons on each site or grid point, `(times, sites)`.

    On a grid, divide by the spacing for electrons per bohr. A system from `from_integrals` has its
    orbitals as its sites.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> left, right = rdmcore.density(result)[60]
        >>> print(f"{left:.4f} {right:.4f}")
        0.8772 1.1228
    """
    advice = "use ao_density, or the diagonal of result.rdm for the populations of its orbitals"
    require_result(result).system.require_sites("density", advice)
    if isinstance(result, FunctionalRun):
        return result.diagonals()
    return _kept_or_from_rdm(result, "density", result.system.site_density)


def survival(result: Trajectory) -> RealArray:
    """Return ‖ψ‖² as `(times,)`: the probability that an `Absorber` has taken no electron yet.

    The yield of ions is 1 minus this. For a run of `tdci`, tr Q is N times this. Under a
    functional ψ is the determinant of the orbitals, while Q still holds an ion's other electrons.

    Examples:
        >>> import rdmcore
        >>> chain = rdmcore.models.hubbard(4, u=2.0)
        >>> drain = rdmcore.Absorber([0.0, 0.0, 0.0, 0.1])
        >>> run = rdmcore.tdci(chain, drain, dt=0.1, steps=20, every=10, keep=["survival"])
        >>> print(rdmcore.survival(run).round(3))
        [1.    0.821 0.672]
    """
    require_result(result)
    if isinstance(result, FunctionalRun) and result.occupations is not None:
        filling = result.occupations / 2
        overlaps = np.array([orbitals.conj().T @ orbitals for orbitals in result.values])
        return np.asarray(np.linalg.det(np.diag(1 - filling) + overlaps * filling).real ** 2)
    return _electrons(result) / result.system.n_electrons


def _electrons(result: Trajectory) -> RealArray:
    """Return tr Q at each time."""
    if "survival" in result.kept:
        return result.system.n_electrons * result.kept["survival"]
    return _at_each_time(result, lambda rdm: np.trace(rdm, axis1=1, axis2=2).real)


def populations(result: Trajectory) -> RealArray:
    """Return the probability of each of a `System`'s field-free states, as `(times, n)`.

    It needs a run with `"populations"` in `keep`, or with `keep_state=True`. The columns belong to
    `system.energies`, and sum to `survival`. A scheme's run has NaN before its `start`.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 3.2, cycles=4)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep=["populations"])
        >>> print(rdmcore.populations(result)[-1].round(3))
        [0.76 0.24 0.  ]
    """
    require_result(result).require_wave_function("populations")
    require_states(result.system)
    if "populations" in result.kept:
        return result.kept["populations"].copy()
    state = checks.to_host(result.state)
    if isinstance(result, Propagation) and (state is None or state.ndim == 3):
        raise ValueError(
            "a linear scheme fits only the part of the state that moves Q, so populations need "
            'method="pure" and keep_state=True, or a run of tdci'
        )
    if state is None:
        raise NotKeptError("populations")
    return np.array(np.abs(state) ** 2 if state.ndim == 2 else np.einsum("tkk->tk", state).real)


def site_rdm(result: Trajectory, index: int = -1) -> Array:
    """Return Q `(sites, sites)` at `times[index]`, even if the system keeps fewer orbitals.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> print(f"{rdmcore.site_rdm(result, 0)[0, 1].real:.4f}")
        0.8944
    """
    return require_result(result).system.on_sites(_matrix_at(result, index))


def dipole(result: Trajectory, *, total: bool = False, origin: ArrayLike = (0, 0, 0)) -> RealArray:
    """μ(t) = −Σ (r_i − origin) over all electrons, the frozen core too, as `(times, 3)` in a.u.

    An axis for which the system has no dipole is NaN.

    Args:
        total: Add the nuclei. An ion's total dipole depends on the origin.
        origin: In Bohr. By default it is that of the atoms' coordinates, as in PySCF.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> print(f"{rdmcore.dipole(result)[:, 2].max():.4f}")
        0.1968
    """
    system = require_result(result).system
    shift = checks.real_array("origin", origin)
    if shift.shape != (3,):
        raise ValueError(f"origin must be a point of shape (3,), got {shift.shape}")
    orbitals = system.orbitals
    values = _electronic_dipole(result)
    charge: float | RealArray = -system.n_electrons
    if result.drive.absorber is not None and shift.any():
        charge = -_electrons(result)[:, None]
    if orbitals.core_dipole is not None and orbitals.core_coefficients is not None:
        charge -= 2 * orbitals.core_coefficients.shape[1]
    if checks.boolean("total", total):
        if orbitals.nuclear_dipole is None or orbitals.charge is None:
            raise ValueError("total=True needs the nuclei, which only PySCF and XYZ input give")
        values = values + orbitals.nuclear_dipole
        charge = orbitals.charge
    return values - charge * shift


def _electronic_dipole(result: Trajectory) -> RealArray:
    system = result.system
    if "dipole" in result.kept:
        return result.kept["dipole"]
    # Its density costs a functional's run K times less than its Q.
    has_density = isinstance(result, FunctionalRun) or "density" in result.kept
    if has_density and system.orbitals.positions is not None:
        return system.whole_dipole(-density(result) @ system.orbitals.positions)
    if not result.has_rdm:
        raise NotKeptError("dipole")
    return system.whole_dipole(expectation(result, system.dipole_integrals()).real)


def natural_occupations(result: Trajectory) -> RealArray:
    """Return the eigenvalues of Q as `(times, K)`, descending, and NaN where a run overflowed.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> first, second = rdmcore.natural_occupations(result)[0]
        >>> print(f"{first:.4f} {second:.4f}")
        1.8944 0.1056
    """
    return _at_each_time(result, _eigenvalues)


def _eigenvalues(matrices: Array) -> RealArray:
    finite = np.isfinite(matrices).all(axis=(1, 2))
    occupations = np.full(matrices.shape[:2], np.nan)
    occupations[finite] = np.linalg.eigvalsh(matrices[finite])[:, ::-1]
    return occupations


def natural_orbitals(
    result: Trajectory, index: int = -1, *, basis: str = "mo", real: bool = False
) -> tuple[RealArray, Array]:
    """Return the descending occupations at `times[index]`, and the orbitals as columns.

    These are the eigenvalues `(K,)` and the eigenvectors `(K, K)` of Q.

    Args:
        basis: `"mo"`, or `"ao"` for coefficients of atomic orbitals, with the frozen core first.
        real: Take those of Re Q, which has the same density. Molden files need real orbitals.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> occupations, orbitals = rdmcore.natural_orbitals(result, 0)
        >>> print(f"{occupations[0]:.4f} {abs(orbitals[0, 0]):.4f}")
        1.8944 0.7071
    """
    matrix = _matrix_at(result, index)
    occupations, vectors = np.linalg.eigh(matrix.real if checks.boolean("real", real) else matrix)
    occupations, vectors = occupations[::-1].astype(np.float64), vectors[:, ::-1]
    if checks.choice("basis", basis, ("mo", "ao")) == "mo":
        return occupations, vectors
    active, core = _orbitals_in_aos(result.system)
    return np.append(np.full(core.shape[1], 2.0), occupations), np.hstack([core, active @ vectors])


def entropy(result: Trajectory) -> RealArray:
    """S(t) = −Σ n_i ln(n_i / 2) over the natural occupations, as `(times,)`.

    It measures correlation: a closed-shell determinant has 0. Under an `Absorber`, Q is first
    scaled back to N electrons, since their mere loss is no correlation.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> print(f"{rdmcore.entropy(result)[0]:.4f}")
        0.4133
    """
    occupations = natural_occupations(result)
    if result.drive.absorber is not None:
        occupations *= result.system.n_electrons / occupations.sum(axis=1, keepdims=True)
    occupations = occupations.clip(0, 2)
    return np.asarray(-xlogy(occupations, occupations / 2).sum(axis=1))


def ao_density(result: Trajectory, index: int = -1, *, real: bool = True) -> Array:
    """Return Q at `times[index]` in atomic orbitals, with the frozen core, as PySCF takes it.

    It is `(AOs, AOs)`. The real part, which is the default, fixes the density. The imaginary part
    fixes the current.

    Examples:
        >>> import rdmcore
        >>> from pyscf import gto
        >>> mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0)
        >>> system = rdmcore.System.from_pyscf(mol)
        >>> result = rdmcore.tdci(system, rdmcore.Kick(0.1), dt=0.1, steps=10)
        >>> electrons = (rdmcore.ao_density(result) @ mol.intor("int1e_ovlp")).trace()
        >>> print(f"{electrons:.4f}")
        2.0000
    """
    active, core = _orbitals_in_aos(require_result(result).system)
    density: Array = active @ _matrix_at(result, index) @ active.conj().T + 2 * core @ core.conj().T
    return density.real.copy() if checks.boolean("real", real) else density
