"""The guard on PySCF's objects: our Hamiltonian must give the energy of the object's own state.

An object can hold terms that its integrals do not show, such as a solvent or a changed Fock matrix.
They cannot all be known by name, but each changes the energy. No check here alters the object.
"""

import itertools
import math

import numpy as np
from pyscf import fci, mcscf, scf
from pyscf.mcscf.casci import CASBase
from pyscf.scf.hf import SCF

from rdmcore.base.errors import warn
from rdmcore.base.types import Array
from rdmcore.ci.degenerate_orbitals import degenerate_levels, splits_a_level

# In hartree. PySCF's CI solvers and its screening of integrals stay well below it.
_SAME_ENERGY = 1e-6
_SAME_SOLUTION = 1e-9  # In hartree. A second solution this close in energy is the same state.
_WHOLE_ELECTRONS = 1e-4  # By how much fractional occupations may miss the number of electrons.
_WHOLE_SPIN = 1e-2  # A state of PySCF's has a definite spin if 2S is this close to an integer.
_MOST_PARTNERS = 4  # A d orbital has this many, so an active space is widened by no more.


def require_no_solvent(source: SCF | CASBase) -> None:
    """Refuse a continuum solvent, whose field depends on the state."""
    solvent = getattr(source, "with_solvent", None)
    if solvent is not None:
        raise ValueError(
            f"a solvent model is not supported, got {type(solvent).__name__}: its reaction field "
            "follows the state, which no Hamiltonian does. Use undo_solvent() for the gas phase, "
            "or freeze the field by adding with_solvent.v to get_hcore of a plain object"
        )


def _differ(ours: float, theirs: float) -> bool:
    return not abs(ours - theirs) <= _SAME_ENERGY


def _mismatch(source: SCF | CASBase, state: str, ours: float, theirs: float) -> ValueError:
    return ValueError(
        f"the integrals of this {type(source).__name__} give its {state} the energy {ours:.8f} "
        f"Ha, and the object has {theirs:.8f}. It holds a term that is not in its core "
        "Hamiltonian or its repulsion, or it was changed after it ran. Add one-electron terms to "
        "get_hcore and call kernel() again, or use from_integrals"
    )


def _warn_of_change(source: SCF | CASBase, then: float, now: float) -> None:
    warn(
        f"this {type(source).__name__} was changed after it ran: its energy was {then:.8f} Ha and "
        f"would now be {now:.8f}. Its present Hamiltonian and orbitals are used; call kernel() "
        "again if the orbitals should follow the change"
    )


def mean_field_electrons(mean_field: SCF) -> tuple[int, int]:
    """Return the alpha and beta electrons that are in the orbitals, whatever the `Mole` says."""
    filling = np.asarray(mean_field.mo_occ)
    alpha, beta = (int(count) for count in getattr(mean_field, "nelec", mean_field.mol.nelec))
    if np.isin(filling, (0, 1, 2)).all():
        majority = int((filling > 0).sum())
        minority = int((filling > 1).sum())
        return (majority, minority) if alpha >= beta else (minority, majority)
    if abs(filling.sum() - alpha - beta) > _WHOLE_ELECTRONS:
        raise ValueError(
            f"mo_occ must add up to the object's {alpha + beta} electrons, got {filling.sum():.6g}"
        )
    return alpha, beta


def require_mean_field_energy(mean_field: SCF) -> None:
    """Refuse a mean field whose energy is not that of its determinant under our Hamiltonian.

    A functional, or fitted integrals, only serve to choose the orbitals. There the object's own
    two-electron energy is taken as it is, and the rest is checked.
    """
    probe = mean_field.copy().set(verbose=0, chkfile=None, scf_summary={})
    density = np.asarray(probe.make_rdm1())
    by_spin = density if density.ndim == 3 else np.stack([density, density]) / 2
    hcore = probe.get_hcore()
    potential = probe.get_veff(probe.mol, density)
    theirs = float(probe.energy_tot(density, hcore, potential))
    if isinstance(probe, scf.hf.KohnShamDFT):
        repulsion = probe.energy_elec(density, hcore, potential)[1]
    else:
        repulsion = _hartree_fock_repulsion(probe, by_spin)
    dispersion = probe.scf_summary.get("dispersion", 0.0)  # A constant, at a fixed geometry.
    ours = float(probe.energy_nuc() + np.vdot(by_spin.sum(axis=0), hcore) + repulsion + dispersion)
    if _differ(ours, theirs):
        raise _mismatch(mean_field, "determinant", ours, theirs)
    if not mean_field.e_tot or not _differ(ours, mean_field.e_tot):  # It is 0 until the SCF runs.
        return
    # The user may have rotated the orbitals, as in localising them. The SCF then returns to e_tot.
    again = float(probe.kernel())
    if _differ(again, mean_field.e_tot):
        if abs(again - ours) < _SAME_SOLUTION:  # The same state, so e_tot holds another term.
            raise _mismatch(mean_field, "determinant", ours, mean_field.e_tot)
        _warn_of_change(mean_field, mean_field.e_tot, again)


def _hartree_fock_repulsion(mean_field: SCF, densities: Array) -> float:
    """Return the Coulomb and exchange energy. Only density fitting uses the object's `get_jk`."""
    if getattr(mean_field, "with_df", None):
        coulomb, exchange = mean_field.get_jk(mean_field.mol, densities)
    elif mean_field._eri is None:
        coulomb, exchange = scf.hf.get_jk(mean_field.mol, densities)
    else:
        coulomb, exchange = scf.hf.dot_eri_dm(mean_field._eri, densities, hermi=1)
    return float(np.vdot(densities, coulomb.sum(axis=0) - exchange)) / 2


def active_electrons(cas: CASBase) -> tuple[int, int]:
    """Return the active alpha and beta electrons. The solver's `spin` overrides `nelecas`."""
    solvers = getattr(cas.fcisolver, "fcisolvers", [cas.fcisolver])
    counts = [fci.addons._unpack_nelec(cas.nelecas, getattr(s, "spin", None)) for s in solvers]
    alpha, beta = min(counts, key=lambda pair: abs(pair[0] - pair[1]))
    return int(alpha), int(beta)


def _spins_squared(cas: CASBase) -> list[float]:
    """Return ⟨S²⟩ of the CI vectors, if they are PySCF's own and have the same electrons."""
    electrons = active_electrons(cas)
    size = math.prod(math.comb(cas.ncas, count) for count in electrons)
    vectors = cas.ci if isinstance(cas.ci, list | tuple) else [cas.ci]
    if not all(isinstance(vector, np.ndarray) and vector.size == size for vector in vectors):
        return []
    return [float(fci.spin_op.spin_square0(np.asarray(v), cas.ncas, electrons)[0]) for v in vectors]


def solved_spin(cas: CASBase) -> int | None:
    """Return 2S of the state that the object solved, or is set to solve, or None for any spin."""
    solver = cas.fcisolver
    if hasattr(solver, "fcisolvers"):  # An average over several solvers, each with its own spin.
        return None
    alpha, beta = active_electrons(cas)
    solved = _spins_squared(cas)
    if solved:
        squared = solved[0]
        # An excited root, or the lowest of an irrep, has its spin by chance.
        if not hasattr(solver, "ss_penalty") and squared > _wanted_spin_squared(cas) + 1:
            return None
    elif getattr(solver, "ss_value", None) is not None:
        squared = solver.ss_value
    elif hasattr(solver, "ss_penalty") or "direct_spin0" in repr(type(solver).__mro__):
        return abs(alpha - beta)
    else:
        return None
    twice_spin = math.sqrt(1 + 4 * squared) - 1
    return round(twice_spin) if abs(twice_spin - round(twice_spin)) < _WHOLE_SPIN else None


def active_space_energy(
    cas: CASBase, one_body: Array, two_body: Array, constant: float
) -> float | None:
    """Refuse a CAS object whose energy is not that of its CI vector under these integrals.

    Returns:
        That energy, if the object has run and holds one state that is still current.
    """
    if cas.ci is None:
        return None
    averaged = hasattr(cas.fcisolver, "weights")

    def ours(vectors: object) -> float:
        vectors = vectors[0] if isinstance(vectors, list | tuple) and not averaged else vectors
        electrons = cas.nelecas if hasattr(cas.fcisolver, "fcisolvers") else active_electrons(cas)
        one, two = cas.fcisolver.make_rdm12(vectors, cas.ncas, electrons)
        return float(constant + np.vdot(one, one_body) + np.vdot(two, two_body) / 2)

    # MC-PDFT reports its functional's energy as e_tot, and that of its wave function apart.
    reported = getattr(cas, "e_mcscf", None)
    reported = np.ravel(cas.e_tot if reported is None else reported)
    several = averaged and len(reported) > 1
    theirs = float(reported @ cas.fcisolver.weights if several else reported[0])
    try:
        energy = ours(cas.ci)
    except (AssertionError, ValueError):  # The vector is of another space than the present one.
        energy = math.nan
    if not _differ(energy, theirs):
        return None if averaged else energy
    has_penalty = hasattr(cas.fcisolver, "ss_penalty")
    if has_penalty and np.ptp([*_spins_squared(cas), _wanted_spin_squared(cas)]) > 1:
        warn(
            f"a state of this {type(cas).__name__} has another spin than fix_spin_ asked for, so "
            "its energy holds the penalty and its orbitals suit that state; raise the shift"
        )
        return None

    # The orbitals or the Hamiltonian may have changed since the run. Solve it as it is now.
    probe = cas.copy().set(verbose=0, ci=None, natorb=False, canonicalization=False)
    probe.fcisolver = cas.fcisolver.copy()
    again, _, vectors = probe.casci(cas.mo_coeff)[:3]
    again = float(np.ravel(again)[0])
    if _differ(ours(vectors), again):
        raise _mismatch(cas, "CI vector", ours(vectors), again)
    if _differ(again, theirs):
        if isinstance(cas, mcscf.mc1step.CASSCF) or abs(again - energy) < _SAME_SOLUTION:
            raise _mismatch(cas, "CI vector", energy, theirs)
        _warn_of_change(cas, theirs, again)
    return None


def warn_of_split_level(cas: CASBase, coefficients: Array) -> None:
    """Warn if degenerate orbitals are shared unequally among the core, active and empty ones."""
    levels = degenerate_levels(
        coefficients.T @ cas.get_hcore() @ coefficients,
        lambda: coefficients.T @ cas.mol.intor_symmetric("int1e_kin") @ coefficients,
    )

    def splits(below: int, above: int) -> bool:
        """Tell whether it does so with this many more active orbitals on each side."""
        return splits_a_level(levels, [slice(cas.ncore - below), slice(end + above)])

    end = cas.ncore + cas.ncas
    if not splits(0, 0):
        return
    electrons = sum(active_electrons(cas))
    example = ""
    added = range(_MOST_PARTNERS + 1)
    for below, above in sorted(itertools.product(added[: cas.ncore + 1], added), key=sum):
        if not splits(below, above):
            wider = (int(cas.ncas + below + above), electrons + 2 * below)
            example = f", such as {wider}"
            break
    warn(
        f"the active space of (orbitals, electrons) = ({cas.ncas}, {electrons}) treats degenerate "
        f"orbitals unequally, so results depend on how the SCF happened to mix them; choose one "
        f"that holds all of them or none{example}. If the state is degenerate, a CASSCF that is "
        "averaged over its whole level also serves"
    )


def _wanted_spin_squared(cas: CASBase) -> float:
    """Return the ⟨S²⟩ that `fix_spin_` leaves free of its penalty, or else the lowest."""
    alpha, beta = active_electrons(cas)
    lowest = abs(alpha - beta) / 2
    return float(getattr(cas.fcisolver, "ss_value", None) or lowest * (lowest + 1))
