"""Laws that hold for every Hamiltonian and every field, checked through the public interface."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rdmcore
from tests.synthetic import random_hermitian, random_unitary, random_vector

DT = 0.1
STEPS = 40
DELAY = 24  # The scheme predicts the last 15 steps.
# The full dynamics is exact but for Lanczos's 1e-11. The scheme also amplifies rounding.
EXACT = 1e-10
SCHEME = 1e-7
# Orbitals, and the electrons of each spin. The last two can fill an orbital to nearly 2.
SIZES = [(2, (1, 1)), (3, (1, 1)), (3, (2, 0)), (3, (2, 1)), (3, (2, 2))]


class Case(NamedTuple):
    """Complex integrals under an electric field, a kick and a time-dependent potential."""

    one_body: np.ndarray
    two_body: np.ndarray
    dipole: np.ndarray
    potential: np.ndarray
    electrons: tuple[int, int]
    electric: rdmcore.Field
    strength: rdmcore.Field
    sampling: str

    def hamiltonian(self):
        return rdmcore.Hamiltonian.from_integrals(
            self.one_body, self.two_body, dipole=self.dipole, electrons=self.electrons, constant=0.7
        )

    def run(self, runner, system, **options):
        field = self.electric + rdmcore.Potential(self.potential, self.strength)
        return runner(system, field, dt=DT, steps=STEPS, sampling=self.sampling, **options)

    def rotated(self, u):
        """Return the same physics in the orbitals that are the columns of `u`."""
        two_body = np.einsum("pqrs,pa,qb,rc,sd->abcd", self.two_body, u.conj(), u, u.conj(), u)
        return self._replace(
            one_body=u.conj().T @ self.one_body @ u,
            two_body=two_body,
            dipole=u.conj().T @ self.dipole @ u,
            potential=u.conj().T @ self.potential @ u,
        )


generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
strengths = st.floats(-0.5, 0.5)
frequencies = st.floats(0.3, 2.0)


@st.composite
def cases(draw):
    random = draw(generators)
    orbitals, electrons = draw(st.sampled_from(SIZES))
    factors = random_hermitian(random, 4, orbitals) / np.sqrt(2 * orbitals)
    pulse_axis, kick_axis = random.standard_normal((2, 3))
    pulse = rdmcore.SinePulse(draw(strengths), draw(frequencies), polarization=pulse_axis)
    kick = rdmcore.Kick(draw(strengths), time=draw(st.floats(0, 3)), polarization=kick_axis)
    return Case(
        one_body=random_hermitian(random, orbitals),
        two_body=np.einsum("xpq,xrs->pqrs", factors, factors),
        dipole=random_hermitian(random, 3, orbitals),
        potential=random_hermitian(random, orbitals),
        electrons=electrons,
        electric=pulse + kick,
        strength=rdmcore.SinePulse(draw(strengths), draw(frequencies)),
        sampling=draw(st.sampled_from(["left", "midpoint", "magnus4"])),
    )


def dense(case, **options):
    return case.run(rdmcore.tdci, case.hamiltonian().solve(), **options)


def matrix_free(case, **options):
    return case.run(rdmcore.tdci, case.hamiltonian(), **options)


def scheme(case, **options):
    return case.run(rdmcore.propagate, case.hamiltonian().solve(), delay=DELAY, **options)


each_solver = pytest.mark.parametrize(
    ("solver", "accuracy"), [(dense, EXACT), (matrix_free, EXACT), (scheme, SCHEME)]
)


@each_solver
@settings(max_examples=15)
@given(case=cases())
def test_q_is_hermitian_with_trace_n_and_occupations_from_zero_to_two(solver, accuracy, case):
    rdm = solver(case).rdm
    assert_allclose(np.einsum("tpp->t", rdm), sum(case.electrons), rtol=0, atol=1e-12)
    assert_allclose(rdm, rdm.conj().swapaxes(1, 2), rtol=0, atol=1e-12)
    occupations = np.linalg.eigvalsh(rdm)
    assert occupations.min() >= -accuracy
    assert occupations.max() <= 2 + accuracy


@each_solver
@settings(max_examples=8)
@given(case=cases(), random=generators)
def test_a_rotation_of_the_orbitals_rotates_q_and_changes_no_observable(
    solver, accuracy, case, random
):
    u = random_unitary(random, len(case.one_body))
    original = solver(case, keep_state=True)
    rotated = solver(case.rotated(u), keep_state=True)
    assert_allclose(rotated.rdm, u.conj().T @ original.rdm @ u, rtol=0, atol=accuracy)
    for observable in (rdmcore.dipole, rdmcore.natural_occupations):
        assert_allclose(observable(rotated), observable(original), rtol=0, atol=accuracy)
    assert_allclose(
        rdmcore.energy(rotated).total, rdmcore.energy(original).total, rtol=0, atol=accuracy
    )


@given(case=cases(), random=generators)
def test_a_rotation_of_the_orbitals_changes_no_stationary_energy(case, random):
    rotated = case.rotated(random_unitary(random, len(case.one_body)))
    energies = case.hamiltonian().solve().energies
    assert_allclose(rotated.hamiltonian().solve().energies, energies, rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["constrained", "raw", "pure"])
@settings(max_examples=8)
@given(case=cases())
def test_the_cpu_and_reference_back_ends_agree_with_the_full_dynamics(method, case):
    cpu = scheme(case, method=method, backend="cpu")
    reference = scheme(case, method=method, backend="reference")
    assert (cpu.backend, reference.backend) == ("cpu", "reference")
    assert_allclose(cpu.rdm, reference.rdm, rtol=0, atol=SCHEME)
    assert_allclose(cpu.rdm, dense(case).rdm, rtol=0, atol=SCHEME)


@settings(max_examples=15)
@given(case=cases(), random=generators)
def test_the_dense_and_matrix_free_dynamics_agree_from_any_state(case, random):
    hamiltonian = case.hamiltonian()
    system = hamiltonian.solve()
    start = random_vector(random, hamiltonian.n_determinants)
    by_products = case.run(rdmcore.tdci, hamiltonian, initial=start, keep_state=True)
    by_matrices = case.run(rdmcore.tdci, system, initial=system.state(start), keep_state=True)
    assert_allclose(by_products.rdm, by_matrices.rdm, rtol=0, atol=EXACT)
    assert_allclose(by_products.ci_vector(), by_matrices.ci_vector(), rtol=0, atol=EXACT)
    terms = [rdmcore.equation_of_motion(run).correlation for run in (by_products, by_matrices)]
    assert_allclose(*terms, rtol=0, atol=EXACT)
