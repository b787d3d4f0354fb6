"""Stationary states by whichever eigensolver is cheaper."""

from dataclasses import replace

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.ci.b_tensor import most_b_tensor_states
from rdmcore.ci.determinants import excitations
from rdmcore.ci.eigenstates import Eigenstates, eigenstates
from rdmcore.ci.lowest_states import lowest_states, most_iterated_states
from rdmcore.ci.repulsion import Repulsion
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.building import MAX_DIAGONALISED
from rdmcore.ci.spaces.full import FullSpace
from rdmcore.ci.spaces.listed import ListedSpace
from rdmcore.ci.spaces.space import Space
from rdmcore.ci.state_count import require_window_within

# Iteration is cheaper above 1000 determinants, if there are also 40 for each wanted state.
_ITERATED_FROM = 1000
_DETERMINANTS_PER_STATE = 40
# An energy window may hold any number of states, so it takes a larger space to be worth it.
_WINDOW_ITERATED_FROM = 5000
_SAME_STATE = 1e-5  # In hartree. PySCF's state is one of ours if their energies are this close.


def stationary_states(space: Space, selection: Selection) -> Eigenstates:
    """Return the selected states. By default they include the one that the source solved for."""
    states = _states(space, selection)
    if selection.spin is not None:
        return states
    source_spin = space.integrals.twice_spin
    if states.spins is not None and source_spin not in (None, states.spins[0]):
        states = _states(space, replace(selection, spin=source_spin))
    own = space.integrals.own_energy
    if selection.symmetry is None and own is not None and own - states.energies[0] > _SAME_STATE:
        index = int(np.abs(states.energies - own).argmin())
        found = abs(states.energies[index] - own) < _SAME_STATE
        advice = f"give initial={index}" if found else "keep more states, and give it as initial"
        warn(
            f"PySCF's state, at {own:.6f} Ha, is not the lowest, at {states.energies[0]:.6f} Ha, "
            f"from which a run starts; {advice}",
            UserWarning,
        )
    return states


def _states(space: Space, selection: Selection) -> Eigenstates:
    iterated = space.size > MAX_DIAGONALISED or _iteration_is_cheaper(space.size, selection)
    _require_room(space, selection, iterated)
    if iterated:
        return lowest_states(space, selection)
    if not isinstance(space, FullSpace) or isinstance(space.integrals.two_body, Repulsion):
        return eigenstates(space, selection)
    # A state's sign is set by the first of its largest entries, so keep the order by excitation.
    occupations = excitations(space.integrals.reference, space.size)
    states = eigenstates(ListedSpace(space.integrals, occupations), selection)
    return states._replace(vectors=states.vectors[np.argsort(space.addresses(occupations))])


def _require_room(space: Space, selection: Selection, iterated: bool) -> None:
    """Refuse an energy window with more states than can be found and kept, before any is."""
    if selection.max_energy is None or space.size <= _ITERATED_FROM:
        return
    room = most_iterated_states(space) if iterated else space.size
    if space.integrals.orbitals.spacing is None:  # On a grid, B is over fewer orbitals.
        room = min(room, most_b_tensor_states(space.n_orbitals, space.dtype.itemsize))
    if min(selection.count or space.size, space.size) > room:
        require_window_within(space, selection, room)


def _iteration_is_cheaper(size: int, selection: Selection) -> bool:
    if selection.count is not None:
        return size > max(_ITERATED_FROM, _DETERMINANTS_PER_STATE * selection.count)
    return selection.max_energy is not None and size > _WINDOW_ITERATED_FROM
