"""An energy window with too many states is refused before any is sought."""

import numpy as np
import pytest

from rdmcore import models
from rdmcore.base import resources
from rdmcore.ci import state_count, stationary_states
from rdmcore.ci.selection import Selection
from tests.hamiltonians import hamiltonian


@pytest.mark.parametrize(
    ("sites", "u", "hopping", "options"),
    [
        (10, 4, 1, {"max_energy": 100}),
        (10, 4, 1, {"max_energy": 10, "count": 30000}),
        (10, 4, 1, {"max_energy": 12, "spin": "triplet"}),
        (10, 1e4, 1, {"max_energy": 1.5e4}),
        (10, 4, 0, {"max_energy": 5}),
        (8, 4, 1, {"max_energy": 100}),
    ],
)
def test_too_wide_a_window(monkeypatch, sites, u, hopping, options):
    monkeypatch.setattr(resources, "memory_limit", lambda: 10**10)
    for solver in ("lowest_states", "eigenstates"):
        monkeypatch.setattr(stationary_states, solver, lambda *_: pytest.fail("it began to solve"))
    with pytest.raises(MemoryError, match=r"max_energy=.* takes in about .*lower max_energy"):
        models.hubbard(sites, u=u, hopping=hopping).solve(**options)


@pytest.mark.parametrize("problem", [models.hubbard(6, u=4), hamiltonian("full CI")])
@pytest.mark.parametrize("spin", [None, 0])
def test_a_window_that_fits_is_never_refused(problem, spin):
    energies = problem.states(Selection(spin)).energies
    for width in np.linspace(0, np.ptp(energies), 12):
        count = int((energies - energies[0] <= width).sum())
        window = Selection(spin, max_energy=width)
        state_count.require_window_within(problem.space, window, count)
        if count > 100:
            with pytest.raises(MemoryError):
                state_count.require_window_within(problem.space, window, count // 3)
