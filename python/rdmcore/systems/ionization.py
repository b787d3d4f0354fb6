"""Sudden ionisation: a cation in the orbitals of its neutral, and the hole that it starts with."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.resources import require_memory
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array
from rdmcore.ci.annihilation import annihilated_in_full_space, annihilated_in_list
from rdmcore.ci.determinants import to_list
from rdmcore.ci.integrals import Integrals
from rdmcore.ci.reference_determinant import degenerate_levels_of
from rdmcore.ci.repulsion import Repulsion
from rdmcore.ci.selection import share_a_level, spin_names
from rdmcore.ci.spaces.building import MAX_LISTED, MOLECULE, Ci, require_space
from rdmcore.ci.spaces.full import FullSpace
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, build_warnings_of, reference_spin_of

# An orbital with fewer beta electrons is empty. Correlation puts about 0.02 into a virtual one.
_EMPTY_ORBITAL = 0.05
_EMPTY_SITE = 1e-8  # A site may hold few. Below this, the eigensolver's error would be the hole.
_WITHIN_LEVELS = 0.99  # An orbital with this weight in degenerate levels has partners.
_SMALLER = "ionize the full CI of a small active space, or use a smaller basis"


def ionize(hamiltonian: Hamiltonian | System, orbital: ArrayLike) -> tuple[Hamiltonian, Array]:
    """Take one beta electron from the ground state, too quickly for the others to follow.

    Args:
        hamiltonian: The neutral. A solved `System` gives its own lowest state, so
            `solve(spin=, count=1)` chooses another than the ground state.
        orbital: Its index, counted from 0 with a frozen core, as in PySCF's `mo_coeff`; or a
            model's site; or `(K,)`, the coefficients of a mixture of the K orbitals of Q.

    Returns:
        The cation's `Hamiltonian` in the same orbitals, and the normalised CI vector `(D,)` of
        the hole, for `initial`. A `System` of the cation takes `system.state(hole)`. Full CI
        stays full CI. For any other space, the cation has all the determinants that are left when
        one of the neutral's loses a beta electron.

    Examples:
        >>> import rdmcore
        >>> cation, hole = rdmcore.ionize(rdmcore.models.hubbard(2, u=4.0), 0)
        >>> run = rdmcore.tdci(cation, None, dt=0.1, steps=10, initial=hole)
        >>> left, right = rdmcore.density(run)[0]
        >>> print(f"{left:.4f} {right:.4f}")
        0.1464 0.8536
    """
    problem = _checked_neutral(hamiltonian)
    neutral = problem.hamiltonian
    assert neutral is not None
    space = neutral.space
    coefficients = _checked_orbital(neutral, orbital)
    is_index = np.ndim(orbital) == 0
    integrals = _cation_integrals(neutral)
    with collected_warnings() as warnings:
        for text in build_warnings_of(problem):
            warn(text)
        ground = _ground_state(problem)
        if isinstance(space, FullSpace):
            determinants = None
            hole = annihilated_in_full_space(space, ground, coefficients)
        else:
            determinants, hole = annihilated_in_list(neutral.occupations, ground, coefficients)
            _require_room(integrals, determinants)
        _require_filled(neutral, orbital if is_index else None, float(np.vdot(hole, hole).real))
        if is_index:
            _warn_of_partners(neutral, int(np.abs(coefficients).argmax()))
    integrals = replace(integrals, warnings=tuple(warnings))
    if neutral.orbitals.basis is not None:
        orbitals = replace(integrals.orbitals, neutral_rdm=space.rdm(ground))
        integrals = replace(integrals, orbitals=orbitals)
    phase = (-1) ** int(integrals.reference[1].sum())  # That of PySCF's `fci.addons.des_b`.
    hole = phase * hole / np.linalg.norm(hole)
    ci: Ci = "fci" if determinants is None else to_list(determinants)
    return Hamiltonian(integrals, ci, hole=hole), hole


def _checked_neutral(given: object) -> Hamiltonian | System:
    """Return the problem whose lowest state loses the electron."""
    if not isinstance(given, Hamiltonian | System):
        raise TypeError(
            "hamiltonian must be an rdmcore.Hamiltonian (see Hamiltonian.from_pyscf) or a solved "
            f"System, got {type(given).__name__}"
        )
    if given.hamiltonian is None or not given.has_ci_vectors:
        raise ValueError(
            "ionize needs the integrals, and this system has none; give a Hamiltonian, from "
            "from_pyscf, from_integrals or load_hamiltonian"
        )
    alpha, beta = given.hamiltonian.integrals.reference.sum(axis=1).tolist()
    if beta == 0 or alpha + beta == 1:
        raise ValueError(
            f"ionize takes a beta electron and must leave an electron, got {alpha} alpha and "
            f"{beta} beta ones; use a lower spin, or an active space with more electrons"
        )
    # The states of a reduced system need not be stationary.
    return given if given.reduction is None else given.hamiltonian


def _frozen_count(neutral: Hamiltonian) -> int:
    core = neutral.orbitals.core_coefficients
    return 0 if core is None else int(core.shape[1])


def _refuse_atomic_orbitals(neutral: Hamiltonian, mixture: Array) -> None:
    """Refuse a column of `mo_coeff`. Without a frozen core, it has just as many entries."""
    overlap = neutral.orbitals.overlap
    if overlap is None or mixture.shape != (len(overlap),):
        return
    as_atomic = abs(np.vdot(mixture, overlap @ mixture) - 1) < INPUT_ROUNDING
    as_mixture = abs(np.vdot(mixture, mixture) - 1) < INPUT_ROUNDING
    if as_atomic and not as_mixture:
        raise ValueError(
            "orbital has norm 1 as coefficients of atomic orbitals, but must be written in the "
            "orbitals of Q; give orbitals.coefficients.T @ orbitals.overlap @ orbital, with the "
            "Hamiltonian's orbitals"
        )


def _checked_orbital(neutral: Hamiltonian, orbital: ArrayLike) -> Array:
    """Return the normalised coefficients `(K,)` of an index or a mixture."""
    size = neutral.n_orbitals
    if np.ndim(orbital):
        mixture = checks.array("orbital", orbital)
        _refuse_atomic_orbitals(neutral, mixture)
        if mixture.shape != (size,) or not mixture.any():
            raise ValueError(
                f"orbital must be an index, or {size} coefficients that are not all zero, one "
                f"for each orbital of Q; got an array of shape {mixture.shape}"
            )
        return np.asarray(mixture / np.linalg.norm(mixture))
    index = checks.integer("orbital", orbital, minimum=0)
    frozen = _frozen_count(neutral)
    active = f"{frozen} to {frozen + size - 1}"
    if index < frozen:
        raise ValueError(
            f"orbital {index} is frozen, so it cannot lose an electron. Orbitals count from 0 "
            f"with the frozen core; choose among {active}, or use an active space that holds it"
        )
    if index >= frozen + size:
        raise ValueError(
            f"orbital {index} is empty or does not exist: the electrons are in the orbitals "
            f"{active}, counted from 0; choose an occupied one of those"
        )
    return np.eye(1, size, index - frozen).ravel()


def _ground_state(problem: Hamiltonian | System) -> Array:
    """Return the lowest state's CI vector, with a warning if that may not be the one meant."""
    states = problem.states_through(0) if problem.as_system is None else problem
    index = problem.ground_index
    others = np.delete(states.energies, index)
    if problem.as_system is not None and problem.cut_levels is not None:
        others = np.append(others, problem.cut_levels)
    expected = reference_spin_of(problem)
    if share_a_level(states.energies[[index]], others).any():
        warn(
            "the neutral's lowest level is degenerate, so the hole depends on how the eigensolver "
            "mixed its states; ionize a System of one of them, from solve(spin=, symmetry=, "
            "count=1)"
        )
    elif states.spins is not None and expected not in (None, states.spins[index]):
        warn(
            f"the neutral's lowest state is a {spin_names(states.spins[[index]])}, but the "
            "reference determinant of its CI space has another spin; for that spin, ionize "
            f"solve(spin={expected}, count=1)"
        )
    if problem.as_system is None:
        return problem.start(index)[0]
    return problem.over_determinants(np.eye(1, problem.n_states, index)[0])


def _require_filled(neutral: Hamiltonian, index: object, electrons: float) -> None:
    is_model = neutral.points is not None
    if electrons >= (_EMPTY_SITE if is_model else _EMPTY_ORBITAL):
        return
    filled = np.flatnonzero(neutral.integrals.reference[1]) + _frozen_count(neutral)
    example = "" if is_model else f", such as {filled[-1]}"
    name = "this mixture of orbitals" if index is None else f"orbital {index}"
    raise ValueError(
        f"{name} is empty: it holds {electrons:.2g} beta electrons in the neutral. Choose an "
        f"occupied one{example}; orbitals count from 0, with any frozen core"
    )


def _warn_of_partners(neutral: Hamiltonian, index: int) -> None:
    """Warn if the SCF could as well have returned another mixture of degenerate orbitals."""
    if neutral.points is not None:  # Sites are never mixed.
        return
    levels = degenerate_levels_of(neutral.space)
    irreps = neutral.integrals.orbital_irreps
    if irreps is not None:  # An orbital is fixed if none of its partners has its irrep.
        alike = irreps == irreps[index]
        levels = [level for level in levels if round(np.linalg.norm(level[alike]) ** 2) > 1]
    if sum(np.linalg.norm(level[index]) ** 2 for level in levels) > _WITHIN_LEVELS:
        warn(
            f"orbital {index + _frozen_count(neutral)} is degenerate, so the hole's orientation "
            "depends on how the SCF mixed it with its partners; build the molecule with "
            "symmetry=True if that tells them apart, or give the coefficients of the mixture "
            "that you mean"
        )


def _cation_integrals(neutral: Hamiltonian) -> Integrals:
    integrals = neutral.integrals
    reference = integrals.reference.copy()
    reference[1, np.flatnonzero(reference[1])[-1]] = False
    orbitals = integrals.orbitals
    if orbitals.charge is not None:
        orbitals = replace(orbitals, charge=orbitals.charge + 1)
    two_body = integrals.two_body
    if isinstance(two_body, Repulsion) and not isinstance(neutral.space, FullSpace):
        # CIS computes only the integrals that it needs, and its cation needs them all.
        size = neutral.n_orbitals
        needed = MOLECULE.truncations["cisd"] * size**4
        require_memory(needed, f"the cation's repulsion of {size} orbitals", _SMALLER)
        two_body = two_body.block(*[np.arange(size)] * 4)
    return replace(
        integrals,
        two_body=two_body,
        reference=reference,
        orbitals=orbitals,
        twice_spin=None,
        own_energy=None,
    )


def _require_room(integrals: Integrals, determinants: Array) -> None:
    if len(determinants) > MAX_LISTED:
        raise ValueError(
            f"the cation of a truncated CI may have at most {MAX_LISTED:,} determinants, got "
            f"{len(determinants):,}; {_SMALLER}"
        )
    alpha, beta = integrals.reference.sum(axis=1).tolist()
    require_space(determinants, None, len(integrals.one_body), alpha, beta, advice=_SMALLER)
