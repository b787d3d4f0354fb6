import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import fci

import rdmcore
from tests.synthetic import random_complex


@st.composite
def determinant_sets(draw):
    orbitals = draw(st.integers(1, 5))
    alpha, beta = draw(st.integers(1, orbitals)), draw(st.integers(0, orbitals))
    strings = (itertools.combinations(range(orbitals), count) for count in (alpha, beta))
    everything = list(itertools.product(*strings))
    chosen = draw(st.lists(st.sampled_from(everything), min_size=1, max_size=12, unique=True))
    return orbitals, (alpha, beta), chosen


@given(determinant_sets(), st.integers(0, 2**32 - 1))
def test_b_is_pyscfs_transition_density_matrix(space, seed):
    orbitals, electrons, determinants = space
    vectors = random_complex(np.random.default_rng(seed), len(determinants), 3)
    full = np.zeros((3, *(fci.cistring.num_strings(orbitals, n) for n in electrons)), complex)
    for determinant, row in zip(determinants, vectors, strict=True):
        bits = (sum(1 << p for p in part) for part in determinant)
        a, b = (fci.cistring.str2addr(orbitals, n, s) for n, s in zip(electrons, bits, strict=True))
        full[:, a, b] = row

    def transition(bra, ket):
        return sum(
            np.conj(i) * j * fci.direct_spin1.trans_rdm1(x.copy(), y.copy(), orbitals, electrons)
            for i, x in ((1, bra.real), (1j, bra.imag))
            for j, y in ((1, ket.real), (1j, ket.imag))
        )

    expected = [[transition(bra, ket) for bra in full] for ket in full]
    np.testing.assert_allclose(
        rdmcore.b_tensor(determinants, vectors, orbitals), expected, atol=1e-12
    )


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
