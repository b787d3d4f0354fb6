"""What `reduce` warns of, and what the runs of its system repeat."""

import numpy as np
import pytest

import rdmcore
from rdmcore import AccuracyWarning, Hamiltonian, Kick, models
from tests.hamiltonians import soft_nucleus
from tests.molecules import mole

GRID = {"dt": 0.1, "steps": 40}
ACROSS = Kick(0.1, polarization="x")  # H2 lies along z, and this basis has only s functions.
RUNS = [rdmcore.tdci, rdmcore.propagate]


def hydrogen():
    return Hamiltonian.from_pyscf(mole("H2", "sto-3g"))


def once(words, function, *arguments):
    with pytest.warns(AccuracyWarning, match=words) as raised:
        outcome = function(*arguments, **GRID)
    assert len(raised) == 1
    return outcome


@pytest.mark.parametrize("field", [ACROSS, ACROSS + Kick(0.1, time=0.5)])
def test_a_field_that_is_not_felt_has_no_response_to_be_missed(field):
    system = once("cannot feel the field along x", hydrogen().reduce, field)
    assert system.reduction.responses[0] > 1e-3


@pytest.mark.parametrize("run", RUNS)
def test_a_run_tells_once_of_the_edge_that_the_full_run_reached(run):
    atom = models.grid_1d(np.linspace(-6, 6, 25), soft_nucleus(1), electrons=1)
    system = once("grid's edge", atom.reduce, Kick(1.0))
    assert len(once("grid's edge", run, system, Kick(1.0)).warnings) == 1
    assert run(system, Kick(1.0), dt=0.1, steps=15).warnings == ()  # It ends before the edge.


@pytest.mark.parametrize("run", RUNS)
def test_only_the_run_under_a_field_that_is_not_felt_repeats_that(run):
    system = once("cannot feel", hydrogen().reduce, [ACROSS, Kick(0.1)])
    assert once("cannot feel", run, system, ACROSS).warnings == system.reduction.warnings
    assert run(system, Kick(0.1), **GRID).warnings == ()
