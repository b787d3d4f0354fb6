"""The compiled H·ψ, Lanczos's passes and Q, against PySCF, SciPy and their NumPy twins."""

import signal
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from pyscf.fci import direct_nosym, direct_spin1

import rdmcore
from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.ci.spaces.products import (
    Pairs,
    PlainOperator,
    Side,
    StoppingRule,
    StringOperator,
    Terms,
)
from tests.hamiltonians import random_state
from tests.synthetic import random_hermitian

INSTRUCTIONS = pytest.mark.parametrize("instructions", _core.instruction_sets())
# Orbitals, electrons and parity: full and nearly empty shells, and every width of a block.
FILLINGS = [
    (7, (3, 3), 1),
    (7, (3, 3), -1),
    (7, (4, 2), 0),
    (6, (5, 6), 0),
    (5, (5, 1), 0),
    (2, (1, 1), -1),
    (14, (1, 1), 1),
    (9, (1, 2), 0),
    (5, (0, 2), 0),
    (5, (3, 0), 0),
]


def molecule(orbitals, electrons):
    """Random real integrals, which have only fourfold symmetry."""
    rng = np.random.default_rng(orbitals)
    factors = random_hermitian(rng, 3, orbitals)
    two_body = np.einsum("mpq,mrs->pqrs", factors, factors).real / orbitals
    one_body = random_hermitian(rng, orbitals).real
    return rdmcore.Hamiltonian.from_integrals(
        one_body, two_body, dipole=one_body, electrons=electrons
    )


def state_of(space, parity):
    return space.with_parity(random_state(space.size), parity)


def band(size):
    values = np.random.default_rng(size).normal(size=(size, size))
    return scipy.sparse.csr_matrix(np.triu(np.tril(values, 5), -3))


def pyscf_product(problem, operator, vector):
    sizes = (problem.n_orbitals, tuple(problem.integrals.reference.sum(axis=1)))
    table = direct_nosym.absorb_h1e(
        problem.one_body + operator, problem.repulsion.values, *sizes, 0.5
    )
    real, imaginary = (
        direct_nosym.contract_2e(table, part.copy(), *sizes) for part in (vector.real, vector.imag)
    )
    return np.ravel(real + 1j * imaginary)


@INSTRUCTIONS
@pytest.mark.parametrize(("orbitals", "electrons", "parity"), FILLINGS)
def test_the_product_is_pyscf_s(instructions, orbitals, electrons, parity, monkeypatch):
    monkeypatch.setenv("RDMCORE_ISA", instructions)
    problem = molecule(orbitals, electrons)
    field = np.random.default_rng(1).normal(size=(orbitals, orbitals))
    state = state_of(problem.space, parity)
    for vector in (state, state.real):
        for operator, matrix in ((None, 0), (field, field), (field[0], np.diag(field[0]))):
            found = problem.space.hamiltonian(operator, parity)(vector)
            assert found.dtype == vector.dtype
            expected = pyscf_product(problem, matrix, vector)
            np.testing.assert_allclose(found, expected, atol=2e-13, rtol=0)


@INSTRUCTIONS
@pytest.mark.parametrize(("orbitals", "electrons", "parity"), FILLINGS)
def test_q_is_pyscf_s(instructions, orbitals, electrons, parity, monkeypatch):
    monkeypatch.setenv("RDMCORE_ISA", instructions)
    space = molecule(orbitals, electrons).space
    state = state_of(space, parity)
    a, b = state.real.copy(), state.imag.copy()
    pairs = [[direct_spin1.trans_rdm1(x, y, orbitals, electrons) for y in (a, b)] for x in (a, b)]
    expected = pairs[0][0] + pairs[1][1] + 1j * (pairs[0][1] - pairs[1][0])
    for known in (parity, None, 0):
        found = space.rdm(state, known)
        np.testing.assert_allclose(found, expected, atol=1e-14, rtol=0)
        assert np.array_equal(found, found.conj().T)
        np.testing.assert_allclose(space.rdm(a, known), pairs[0][0], atol=1e-14, rtol=0)


@INSTRUCTIONS
@pytest.mark.parametrize(
    ("rows", "columns", "parity"), [(37, 37, 1), (275, 275, -1), (3, 70, 0), (141, 9, 0), (1, 1, 0)]
)
@pytest.mark.parametrize("is_band", [False, True])
def test_the_sparse_terms_are_scipy_s(instructions, rows, columns, parity, is_band):
    left, right = (scipy.sparse.random(n, n, 0.3, "csr", random_state=n) for n in (rows, columns))
    if is_band:
        left, right = (band(size) for size in (rows, columns))
    first, second = np.sin(np.arange(rows)), np.sin(np.arange(columns))
    diagonal = np.cos(np.outer(np.arange(rows), np.arange(columns)))
    terms = Terms(Side(left, first), Side(right, second), diagonal, None, parity)
    state = random_state(rows * columns).reshape(rows, columns)
    for psi in (state, state.real):
        psi = psi + parity * psi.T if parity else psi
        found = StringOperator(terms, Execution(2, instructions))(psi)
        expected = left @ psi + psi @ right.T + (diagonal + first[:, None] + second) * psi
        np.testing.assert_allclose(found, expected.ravel(), atol=1e-14)


def expanded(operator, start, count=5):
    """Return the diagonal, the norms, the basis and a combination of it."""
    basis = np.zeros((count + 2, len(start)), start.dtype)
    seen = []
    rule = StoppingRule(count - 1, 0.0, lambda *arrays: seen.append(arrays) or len(seen) == 2)
    operator.recur(start, basis, rule)
    assert [len(diagonal) for diagonal, _ in seen] == [count - 1, count]
    weights = random_state(count)
    return *seen[-1], basis, operator.combine(weights, start + 0j, basis + 0j)


@INSTRUCTIONS
@pytest.mark.parametrize(("orbitals", "electrons", "parity"), FILLINGS[:3])
def test_the_fused_recurrence_is_the_plain_one(instructions, orbitals, electrons, parity):
    space = molecule(orbitals, electrons).space
    compiled = replace(space.hamiltonian(None, parity), execution=Execution(1, instructions))
    plain = PlainOperator(space.hamiltonian())
    state = 3 * state_of(space, parity)
    for start in (state, state.real.copy()):
        for ours, twin in zip(expanded(compiled, start), expanded(plain, start), strict=True):
            np.testing.assert_allclose(ours, twin, atol=1e-12, rtol=0)


@pytest.mark.parametrize("parity", [0, 1])
@pytest.mark.parametrize(
    "build", [lambda: molecule(9, 8), lambda: rdmcore.models.hubbard((2, 5), u=4)]
)
def test_no_bit_depends_on_the_threads(build, parity):
    space = build().space
    state = state_of(space, parity)
    results = []
    for threads in (1, 3):
        execution = Execution(threads, _core.instruction_sets()[-1])
        operator = replace(space.hamiltonian(None, parity), execution=execution)
        rdm = _core.string_density(space.alpha.table, state.reshape(space.shape), execution)
        results.append([operator(state), rdm, *expanded(operator, state, 9)])
    assert all(np.array_equal(*pair) for pair in zip(*results, strict=True))


def test_ctrl_c_ends_a_recurrence():
    space = molecule(10, 10).space
    operator = space.hamiltonian()
    basis = np.zeros((400, space.size))
    rule = StoppingRule(len(basis), 0.0, lambda *_: True)
    start = state_of(space, 0).real.copy()
    former = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        with pytest.raises(KeyboardInterrupt):
            operator.recur(start, basis, rule)
    finally:
        signal.signal(signal.SIGALRM, former)
    assert not basis[-1].any()


def test_the_core_refuses_what_it_could_not_read():
    terms = molecule(4, 4).space.hamiltonian().terms
    execution = Execution(1, "baseline")
    stray = terms.left.matrix.copy()
    stray.indices[3] = 6
    other = Pairs(_core.StringTable(4, 1), terms.pairs.columns, terms.pairs.integrals)
    for broken in (
        terms._replace(left=Side(stray)),
        terms._replace(right=Side(terms.right.matrix, np.zeros(5))),
        terms._replace(diagonal=np.zeros((6, 5))),
        terms._replace(pairs=other),
        terms._replace(pairs=terms.pairs._replace(one_body=np.eye(3))),
        terms._replace(parity=2),
    ):
        with pytest.raises(ValueError, match="invalid"):
            _core.string_product(broken, np.ones(36), execution)
    rule = StoppingRule(1, 0.0, lambda *_: True)
    for basis in (np.zeros((2, 35)), np.zeros((2, 36), complex), np.zeros((2, 72))[:, ::2]):
        with pytest.raises(ValueError, match="invalid basis"):
            _core.string_recurrence(terms, np.ones(36), basis, rule, execution)
    with pytest.raises(ValueError, match="too many strings"):
        _core.StringTable(200, 100)
