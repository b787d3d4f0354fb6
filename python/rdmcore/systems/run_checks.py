"""Warnings that a run is not the one that its user meant."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.linalg import real_matmul
from rdmcore.base.thresholds import INPUT_ROUNDING, SLIGHT_TILT, TINY
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.selection import SAME_LEVEL, share_a_level, spin_names
from rdmcore.ci.spaces.building import MAX_DIAGONALISED
from rdmcore.fields.drive import Drive, spanned_directions
from rdmcore.systems import subspace
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.reduction_record import warn_outside_reduction
from rdmcore.systems.system import System, build_warnings_of, reference_spin_of

# A coupling counts as absent below this share of the one that it is compared with. That allows for
# a geometry or a polarisation that was typed with five digits.
_UNFELT = 1e-4
_ROUNDED_COUPLING = 1e-9  # What an eigensolver leaves of a forbidden one, in a.u.
_MOSTLY = 0.99  # A state with this weight in one level is all but stationary.


class AmbiguousVector(np.ndarray[Any, Any]):
    """A vector for `initial` whose user did not choose the basis, since settings choose it."""


def marked_ambiguous(initial: Any) -> Any:
    """Return `initial`, as an `AmbiguousVector` if it is a vector."""
    given = checks.to_host(initial)
    return np.asarray(given).view(AmbiguousVector) if np.ndim(given) == 1 else initial


def check_run(problem: System | Hamiltonian, initial: ArrayLike | None, *drives: Drive) -> None:
    """Warn of a CI space, a start or a field that is probably not what was meant.

    Call it after the quick refusals: for a `Hamiltonian` and an index, it runs the eigensolver,
    whose result `Hamiltonian.start` then reuses.

    Args:
        initial: As in `tdci`, or None if the run starts from a history.
        drives: The field of each run from that start.
    """
    for text in build_warnings_of(problem):
        warn(text)
    start = None
    if initial is not None:
        if problem.as_system is not None:
            start = subspace.initial_mixture(initial, problem.n_states)
        if np.ndim(checks.to_host(initial)) == 0:
            index = checks.integer("initial", initial, minimum=0)
            _warn_of_degenerate_start(problem, index)
            _warn_of_other_spin(problem, index)
        elif isinstance(initial, AmbiguousVector):
            _warn_of_ambiguous_vector(problem, len(initial))
        elif problem.as_system is not None and start is not None and start.pure:
            _warn_of_ci_vector(problem, start.vectors[:, 0])
            _warn_of_hole(problem, start.vectors[:, 0])
    for drive in drives:
        warn_outside_reduction(problem.reduction, drive, initial)
        if problem.as_system is not None and problem.evidence is not None:
            problem.evidence.check(drive, initial, problem.energies)
        for text in drive.idle:
            warn(text)
        if len(drive.directions) == 0:
            continue
        if problem.reduction is None:
            _warn_of_unfelt_field(problem, drive, start)
        elif problem.hamiltonian is not None and problem.reduction.index_of(drive) is not None:
            _warn_of_unfelt_field(problem.hamiltonian, drive, None)  # As `reduce` did.


def _warn_of_degenerate_start(problem: System | Hamiltonian, index: int) -> None:
    system = problem.as_system
    states = problem.states_through(index) if problem.as_system is None else problem
    energy = states.energies[index]
    level = np.flatnonzero(np.abs(states.energies - energy) < SAME_LEVEL)
    cut_levels = None if system is None else system.cut_levels
    if cut_levels is not None and share_a_level(states.energies[[index]], cut_levels).any():
        warn(
            f"initial={index} lies in the degenerate level at {energy:.8f} Ha, of which the "
            "selection dropped a part, so results depend on how the eigensolver mixed its states; "
            "keep the whole level and average over it, or give a vector as initial"
        )
        return
    if len(level) == 1:
        return
    if system is not None and system.reduction is None:
        weights = f"np.isin(range({system.n_states}), {level.tolist()}) / {len(level)}"
        advice = f"to average over the level, give the density matrix initial=np.diag({weights})"
    else:
        advice = (
            "to average over the level, take the mean Q of the Hamiltonian's runs from the CI "
            f"vectors solve(count={level[-1] + 1}).ci_vectors[:, k], for k in {level.tolist()}"
        )
    choice = "give a vector as initial"
    if states.spins is not None and np.ptp(states.spins[level]):
        choice += f", or select one of its spins ({spin_names(states.spins[level])}) with spin="
    warn(
        f"initial={index} is one of the {len(level)} states of the degenerate level at "
        f"{energy:.8f} Ha, so results depend on how the eigensolver mixed or ordered them; "
        f"{advice}. To choose one state, {choice}"
    )


def _warn_of_other_spin(problem: System | Hamiltonian, index: int) -> None:
    """Warn if CIS or CISD has put a state of another spin below that of its reference."""
    expected = reference_spin_of(problem)
    if expected is None or index != problem.ground_index:
        return
    states = problem.states_through(index) if problem.as_system is None else problem
    if states.spins is None or states.spins[index] == expected:
        return
    found = states.spins[index]
    if problem.as_system is None:
        advice = f"give initial=solve(spin={expected}, count=1).ci_vectors[:, 0], or with a file "
    else:
        advice = "build or select the system with "
    warn(
        f"the run starts in the lowest state, a {spin_names(np.array([found]))} at "
        f"{states.energies[index]:.6f} Ha, but the reference determinant of the CI space is a "
        f"{spin_names(np.array([expected]))}. For the reference's spin, {advice}spin={expected}; "
        f"if you mean this state, say so with spin={found}"
    )


def _warn_of_ambiguous_vector(problem: System | Hamiltonian, length: int) -> None:
    hamiltonian = problem.hamiltonian
    if hamiltonian is None or length != hamiltonian.n_determinants or length > MAX_DIAGONALISED:
        return
    taken = "a CI vector" if problem.as_system is None else "amplitudes"
    warn(
        f"the {length} entries of initial could be amplitudes of the stationary states or a CI "
        f"vector over the determinants, and are taken as {taken}. In a job, say which with "
        'initial_as = "amplitudes" or "ci_vector". In Python, solve the Hamiltonian first, and '
        "give amplitudes or system.state(ci_vector)"
    )


def _warn_of_ci_vector(system: System, vector: Array) -> None:
    """Warn of amplitudes that, read as a CI vector, are a stationary state. That is no chance."""
    if system.ci_vectors is None or len(system.ci_vectors) != len(vector):
        return
    sizes = np.abs(vector)
    if np.ptp(sizes[sizes > INPUT_ROUNDING]) < INPUT_ROUNDING:
        return  # Such as (1, −1)/√2, which symmetry does make stationary by chance.

    def weight_in_one_level(amplitudes: Array) -> float:
        weights = np.abs(amplitudes) ** 2
        level = share_a_level(system.energies, system.energies[[weights.argmax()]])
        return float(weights[level].sum())

    as_ci_vector = weight_in_one_level(real_matmul(system.ci_vectors.T, vector.conj()))
    if as_ci_vector > 1 - INPUT_ROUNDING and weight_in_one_level(vector) < _MOSTLY:
        warn(
            "initial is the CI vector of a stationary state, but a System takes it as amplitudes "
            "of its states; give initial=system.state(vector)"
        )


def _warn_of_hole(system: System, vector: Array) -> None:
    """Warn of amplitudes of a cation's states that are in truth the CI vector of a hole.

    A hole in any other orbital than the cation's own shows itself by its spin, which is pure only
    if it is read as a CI vector.
    """
    hole = None if system.hamiltonian is None else system.hamiltonian.hole
    if hole is None or system.ci_vectors is None or len(hole) != len(vector):
        return

    def is_parallel(other: Array) -> bool:
        return bool(abs(np.vdot(other, vector)) > 1 - INPUT_ROUNDING)

    def has_one_spin(amplitudes: Array) -> bool:
        spins = system.spins
        return spins is None or np.ptp(spins[np.abs(amplitudes) > INPUT_ROUNDING]) == 0

    meant = real_matmul(system.ci_vectors.T, vector.conj()).conj()
    is_hole = is_parallel(hole) or (has_one_spin(meant) and not has_one_spin(vector))
    if is_hole and not is_parallel(meant):
        warn(
            "initial is the CI vector of a hole, but a System takes it as amplitudes of its "
            "states; give initial=system.state(hole)"
        )


def _warn_of_unfelt_field(
    problem: System | Hamiltonian, drive: Drive, start: subspace.Mixture | None
) -> None:
    """Warn of a field that the orbitals cannot feel, or of a direction that the states cannot."""
    terms = _unit_terms(problem, drive)
    system = problem.as_system
    if system is not None and system.orbitals.dipole is None:  # Only the states are known.
        operators = system.couplings(terms, drive.operators)
    else:
        operators = problem.dipole_integrals()
        if drive.operators is not None:
            operators = np.concatenate([operators, -problem.in_orbitals(drive.operators)])
        operators = terms.diagonal()[:, None, None] * operators

    identity = np.eye(operators.shape[1])
    means = np.trace(operators, axis1=1, axis2=2) / len(identity)
    varying = operators - np.multiply.outer(means, identity)
    for directions in _separate_parts(drive):
        size = np.abs(directions @ varying.reshape(len(terms), -1)).max()
        compared = np.abs(varying[:3]).max() if directions[:, :3].any() else 0.0
        if size < _UNFELT * compared + _ROUNDED_COUPLING:
            warn(
                f"this system cannot feel {_named(directions)}, which only shifts all energies "
                "alike; check the field's direction, or use more states or orbitals"
            )
            return

    if problem.as_system is None:
        lost = _lost_to_determinants(problem, drive, operators, varying)
    elif problem.orbitals.dipole is not None:
        lost = _lost_to_states(problem, drive, terms, operators, start)
    else:
        return
    if len(lost):
        warn(
            f"the kept states cannot feel {_named(lost)}, though the full space does; keep the "
            "states that it couples to: drop symmetry=, raise count= or max_energy=, or widen ci="
        )


def _unit_terms(problem: System | Hamiltonian, drive: Drive) -> RealArray:
    """Return a row for each term, which scales it to order one. An unknown axis gets zeros."""
    scales = [float(axis in problem.dipole_axes) for axis in "xyz"]
    if drive.operators is not None:
        scales += [1 / max(np.abs(operator).max(), TINY) for operator in drive.operators]
    return np.diag(scales)


def _separate_parts(drive: Drive) -> Iterator[RealArray]:
    """Yield unit rows that span the smooth electric field, each kick, and the whole drive."""
    terms = np.eye(drive.samples.shape[2])
    smooth = drive.directions
    if len(drive.kicks):
        smooth = drive.samples.reshape(-1, len(terms))
    impulses = dict.fromkeys(map(tuple, drive.kicks[:, 1:4].tolist()))  # A train repeats one.
    for vectors in (smooth[:, :3], *(np.array([impulse]) for impulse in impulses)):
        if vectors.any():
            yield spanned_directions(vectors) @ terms[:3]
    if drive.operators is not None:  # Beside other terms, a uniform potential is a choice of gauge.
        yield drive.directions


def _unfelt(drive: Drive, responses: Array, expected: Array) -> RealArray:
    """Return those directions of a drive whose response is absent, although one is expected.

    The directions tried are each axis and potential in use, and the electric field's principal
    axes, which find what is perpendicular to a tilted molecule.

    Args:
        responses, expected: An array for each term, which is linear in the term's operator.
    """
    responses = responses.reshape(len(responses), -1)
    expected = expected.reshape(len(responses), -1)
    terms = np.eye(len(responses))
    shares = np.abs(drive.directions).max(axis=0)
    in_use = np.append(shares[:3] > SLIGHT_TILT * shares[:3].max(), shares[3:] > 0)
    candidates = [terms[in_use]]
    if np.count_nonzero(in_use[:3]) > 1:
        electric = spanned_directions(drive.directions[:, :3]) @ terms[:3]
        images = electric @ responses
        candidates.append(np.linalg.eigh((images @ images.conj().T).real)[1].T @ electric)
    for tried in candidates:
        wanted = np.linalg.norm(tried @ expected, axis=1)
        felt = np.linalg.norm(tried @ responses, axis=1)
        absent = (felt < _UNFELT * wanted) & (wanted > _ROUNDED_COUPLING / _UNFELT)
        if absent.any():
            return np.asarray(tried[absent])
    return terms[:0]


def _lost_to_states(
    system: System, drive: Drive, terms: RealArray, operators: Array, start: subspace.Mixture | None
) -> RealArray:
    """Return the directions that act on no state that the run reaches, but should.

    In the full space, a kick with the operator v changes Q by i[v, Q].
    """
    couplings = system.couplings(terms, drive.operators)
    seeds = np.eye(system.n_states) if start is None else start.vectors
    main = system.ground_index if start is None else np.linalg.norm(seeds, axis=1).argmax()
    rdm = system.b_tensor[main, main]
    expected = operators @ rdm - rdm @ operators

    def unfelt_within(basis: Array) -> RealArray:
        images = couplings @ basis
        means = np.einsum("tab,ab->t", images, basis.conj()) / basis.shape[1]
        return _unfelt(drive, images - np.multiply.outer(means, basis), expected)

    lost = unfelt_within(seeds)
    if len(lost) == 0 or start is None:  # Most runs end here, and are spared the search.
        return lost
    driving = system.couplings(drive.directions, drive.operators)
    driving = np.where(np.abs(driving) > _ROUNDED_COUPLING, driving, 0)
    return unfelt_within(subspace.reachable_basis(system.energies, driving, seeds))


def _lost_to_determinants(
    hamiltonian: Hamiltonian, drive: Drive, operators: Array, expected: Array
) -> RealArray:
    """Return the directions that act on no listed determinant. The named spaces hold singles."""
    if isinstance(hamiltonian.ci, str):
        return drive.directions[:0]
    vector = np.random.default_rng(0).standard_normal(hamiltonian.n_determinants)
    vector /= np.linalg.norm(vector)
    images = np.array([hamiltonian.space.one_body(operator)(vector) for operator in operators])
    return _unfelt(drive, images - np.outer(images @ vector, vector), expected)


def _named(directions: RealArray) -> str:
    """Return the words for some unit rows, each by its largest term."""
    names = []
    for row in directions:
        term = int(np.abs(row).argmax())
        if term >= 3:
            names.append(f"potential {term - 2}")
        elif np.count_nonzero(row) == 1:
            names.append(f"the field along {'xyz'[term]}")
        else:
            vector = np.round(row[:3] * np.sign(row[term]), 3) + 0.0  # Adding 0 turns −0 into 0.
            names.append(f"the field along {tuple(vector.tolist())}")
    return " or ".join(names)
