"""A triangle of a CI vector holds all of it, and a reduction finds the same system in it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rdmcore import Sin2Pulse, models
from rdmcore.reduction import reducer
from rdmcore.reduction.packing import Packing, shared_parity
from tests.hamiltonians import random_state

CHAIN = models.hubbard(6, u=4, potential=np.sin(np.arange(6)))


def rows_of(parity, count=3):
    matrices = random_state(count * 400).reshape(count, 20, 20)
    return (matrices + parity * matrices.swapaxes(1, 2)).reshape(count, 400)


@pytest.mark.parametrize(("parity", "length"), [(1, 210), (-1, 190), (0, 400)])
def test_it_keeps_the_overlaps_and_gives_the_vectors_back(parity, length):
    rows = rows_of(parity)
    assert shared_parity(CHAIN.space, rows) == parity
    packing = Packing(CHAIN.space, parity)
    packed = packing.packed(rows)
    assert packed.shape == (3, length)
    assert_allclose(packed @ packed.conj().T, rows @ rows.conj().T, atol=1e-15, rtol=0)
    assert_allclose(packing.unpacked(packed), rows, atol=0, rtol=1e-15)


def test_a_singlet_and_a_triplet_share_no_parity():
    assert shared_parity(CHAIN.space, np.vstack([rows_of(1), rows_of(-1)])) == 0


@pytest.mark.parametrize("spin", ["singlet", "triplet"])
def test_a_reduction_finds_the_same_system_in_whole_vectors(spin, monkeypatch):
    start = CHAIN.solve(count=2, spin=spin).ci_vectors @ [0.6, 0.8j]
    options = {"dt": 0.1, "steps": 60, "initial": start, "sampling": "magnus4"}
    pulse = Sin2Pulse(0.03, 1.0, cycles=1)
    packed = CHAIN.reduce(pulse, **options)
    monkeypatch.setattr(reducer, "shared_parity", lambda *_: 0)
    whole = CHAIN.reduce(pulse, **options)
    assert_allclose(packed.energies, whole.energies, atol=1e-8, rtol=0)
    assert packed.reduction.error == pytest.approx(whole.reduction.error, rel=1e-6)
