import itertools
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyscf import fci

import rdmcore
from tests.synthetic import random_complex

SEEDS = st.integers(0, 2**32 - 1)


def pyscf_b_tensor(determinants, vectors, orbitals):
    """Sum PySCF's transition density matrices over the numbers of alpha and beta electrons."""
    states = vectors.shape[1]
    sectors = {}
    for determinant, row in zip(determinants, vectors, strict=True):
        electrons = tuple(len(part) for part in determinant)
        shape = [fci.cistring.num_strings(orbitals, n) for n in electrons]
        full = sectors.setdefault(electrons, np.zeros((states, *shape), complex))
        alpha, beta = (
            fci.cistring.str2addr(orbitals, len(part), sum(1 << p for p in part))
            for part in determinant
        )
        full[:, alpha, beta] = row

    def transition(bra, ket, electrons):
        return sum(
            np.conj(i) * j * fci.direct_spin1.trans_rdm1(x.copy(), y.copy(), orbitals, electrons)
            for i, x in ((1, bra.real), (1j, bra.imag))
            for j, y in ((1, ket.real), (1j, ket.imag))
        )

    return sum(
        np.array([[transition(bra, ket, electrons) for bra in full] for ket in full])
        for electrons, full in sectors.items()
    )


def as_pair(spin_orbitals, orbitals):
    alpha = tuple(int(p) for p in spin_orbitals if p < orbitals)
    beta = tuple(int(p) - orbitals for p in spin_orbitals if p >= orbitals)
    return alpha, beta


@st.composite
def determinant_lists(draw):
    """Any subset in any order, with one split into alpha and beta electrons or with several."""
    orbitals = draw(st.integers(1, 5))
    electrons = draw(st.integers(1, 2 * orbitals))
    filled = itertools.combinations(range(2 * orbitals), electrons)
    everything = [as_pair(each, orbitals) for each in filled]
    splits = draw(st.sets(st.sampled_from(sorted({len(a) for a, _ in everything})), min_size=1))
    allowed = draw(st.permutations([pair for pair in everything if len(pair[0]) in splits]))
    return orbitals, allowed[draw(st.integers(0, len(allowed) - 1)) :]


@settings(max_examples=50)
@given(determinant_lists(), SEEDS, st.sampled_from([1, 50, 2**23]))
@example((3, [((), (1, 2)), ((0,), (2,)), ((0, 2), ()), ((), (0, 1)), ((1,), (2,))]), 0, 50)
def test_b_is_pyscfs_transition_density_matrix(space, seed, chunk):
    orbitals, determinants = space
    vectors = random_complex(np.random.default_rng(seed), len(determinants), 3)
    with mock.patch("rdmcore.ci.b_tensor._CHUNK_ENTRIES", chunk):
        b = rdmcore.b_tensor(determinants, vectors, orbitals)
    np.testing.assert_allclose(b, pyscf_b_tensor(determinants, vectors, orbitals), atol=1e-12)


@pytest.mark.parametrize("ci", ["fci", "cis", "cisd"])
@pytest.mark.parametrize("states", [2, 3, 12])  # The spaces change their method with this count.
@settings(max_examples=4)
@given(electrons=st.sampled_from([(3, 2), (2, 2), (1, 1), (1, 3), (0, 2), (4, 1)]), seed=SEEDS)
def test_each_space_gives_pyscfs_b_in_any_orbitals(ci, states, electrons, seed):
    space = rdmcore.Hamiltonian.from_integrals(
        np.diag(np.arange(4.0)), None, dipole=np.eye(4), electrons=electrons, ci=ci
    ).space
    rng = np.random.default_rng(seed)
    vectors = random_complex(rng, states, space.size)
    determinants = [as_pair(np.flatnonzero(row), 4) for row in space.occupations()]
    expected = pyscf_b_tensor(determinants, vectors.T, 4)
    np.testing.assert_allclose(space.b_tensor(vectors), expected, atol=1e-12)
    kept = np.linalg.qr(random_complex(rng, 4, 3))[0]
    rotated = kept.conj().T @ expected @ kept
    np.testing.assert_allclose(space.b_tensor(vectors, kept), rotated, atol=1e-12)


class TestAppendixC:
    DETERMINANTS = (((0,), (0,)), ((1,), (0,)), ((0,), (1,)), ((1,), (1,)))

    def matrix(self):
        return (
            rdmcore.b_tensor(self.DETERMINANTS, np.eye(4), 2).transpose(0, 1, 3, 2).reshape(16, 4)
        )

    def pattern(self, first, last, single, pair):
        up, down, none, both = [0, 0, single, 0], [0, single, 0, 0], [0] * 4, [pair, 0, 0, pair]
        return [
            first,
            up,
            up,
            none,
            down,
            both,
            none,
            up,
            down,
            none,
            both,
            up,
            none,
            down,
            down,
            last,
        ]

    def test_the_explicit_matrix(self):
        np.testing.assert_array_equal(self.matrix(), self.pattern([2, 0, 0, 0], [0, 0, 0, 2], 1, 1))

    def test_the_explicit_pseudoinverse(self):
        printed = self.pattern([3 / 8, 0, 0, -1 / 8], [-1 / 8, 0, 0, 3 / 8], 1 / 4, 1 / 8)
        np.testing.assert_allclose(np.linalg.pinv(self.matrix().T), printed, atol=1e-15)

    def test_the_reduction_of_a_kronecker_sum(self):
        w, one = random_complex(np.random.default_rng(0), 2, 2), np.eye(2)
        b = rdmcore.b_tensor(self.DETERMINANTS, np.eye(4), 2)
        reduced = np.einsum("kl,klbc->bc", np.kron(w, one) + np.kron(one, w), b)
        np.testing.assert_allclose(reduced, 4 * w + 2 * np.trace(w) * one)


@pytest.mark.parametrize(
    ("determinants", "message"),
    [
        ([((1, 0), ())], "ascend"),
        ([((0,), (2,))], "lie in 0..1"),
        ([((0,), (0,)), ((0,), ())], "electron count"),
        ([((0,), (0,)), ((0,), (0,))], "distinct"),
        ([(0, 1)], "pair"),
    ],
)
def test_bad_determinants(determinants, message):
    with pytest.raises(ValueError, match=message):
        rdmcore.b_tensor(determinants, np.eye(len(determinants)), 2)
