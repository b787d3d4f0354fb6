"""The law of storage: what is written and then read is what was given, bit for bit."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import rdmcore
from rdmcore.storage import hdf5
from tests.synthetic import random_complex, random_density, random_hermitian, random_vector

# HDF5 cannot hold a null or a lone surrogate. Their replacement has a test of its own.
TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"))
SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)
TYPES = st.sampled_from([np.complex128, np.float64, np.float32, np.int64, np.uint8, np.bool_])
LEAVES = st.one_of(
    arrays.arrays(TYPES, SHAPES),
    arrays.arrays(object, SHAPES, elements=TEXT).map(lambda texts: texts.astype(str)),
    TEXT,
    st.booleans(),
    st.floats(),
    st.complex_numbers(),
    st.integers(),
    st.integers(-(2**300), 2**300),
)
NAMES = st.text("abÅℓ_ 1", min_size=1, max_size=4)
TREES = st.dictionaries(
    NAMES, st.recursive(LEAVES, lambda inner: st.dictionaries(NAMES, inner, max_size=3))
)
SEEDS = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trip") / "saved.h5"


def assert_identical(found, expected):
    """Compare types and bits. A NumPy scalar counts as the Python number that it equals."""
    if isinstance(expected, np.generic):
        expected = expected.item()
    if isinstance(found, np.generic):
        found = found.item()
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for name in expected:
            assert_identical(found[name], expected[name])
    elif isinstance(expected, np.ndarray) and expected.dtype.kind == "U":
        assert (found.shape, found.tolist()) == (expected.shape, expected.tolist())
    elif isinstance(expected, np.ndarray | float | complex):
        found, expected = np.asarray(found), np.asarray(expected)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert found.tobytes() == expected.tobytes()
    else:
        assert found == expected


def assert_same_attributes(found, expected, names):
    assert type(found) is type(expected)
    for name in names.split():
        assert_identical(getattr(found, name), getattr(expected, name))


def written_and_read(path, tree):
    hdf5.save(path, "test", {"tree": tree})
    with hdf5.opened(path) as file:
        return hdf5.read_tree(file["tree"])


def saved_and_loaded(path, value):
    value.save(path)
    return rdmcore.load(path)


def random_system(random, electrons):
    factors = random_hermitian(random, 3, 2)
    return rdmcore.System.from_integrals(
        random_hermitian(random, 2),
        np.einsum("xpq,xrs->pqrs", factors, factors),
        dipole=random_hermitian(random, 3, 2),
        electrons=electrons,
    )


@given(TREES)
@example({"a": 2**64 - 1, "b": 2**64, "c": -(2**63), "d": -(2**63) - 1, "e": "0x10", "f": ""})
@example(
    {"a": np.zeros((0, 3), complex), "b": np.zeros((2, 0), str), "c": np.array("𝜓\n"), "d": {}}
)
def test_a_tree_comes_back(path, tree):
    assert_identical(written_and_read(path, tree), tree)


def test_what_hdf5_cannot_hold_is_replaced_or_left_out(path):
    tree = {"text": "a\0b\udcff", "texts": np.array(["a\0b\udcff"]), "absent": None}
    expected = {"text": r"a b\udcff", "texts": np.array([r"a b\udcff"])}
    assert_identical(written_and_read(path, tree), expected)


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([1, 2, 3, (0, 1)]))
def test_a_system_comes_back(path, seed, electrons):
    random = np.random.default_rng(seed)
    system = random_system(random, electrons)
    loaded = saved_and_loaded(path, system)
    names = "energies dipole dipole_axes b_tensor n_electrons spins symmetries ci_vectors origin"
    assert_same_attributes(loaded, system, names)
    vector = random_vector(random, len(system.ci_vectors))
    assert_identical(loaded.hamiltonian.apply(vector), system.hamiltonian.apply(vector))


@pytest.mark.parametrize("run", [rdmcore.tdci, rdmcore.propagate])
@settings(max_examples=5)
@given(seed=SEEDS, mixed=st.booleans(), keep_state=st.booleans(), every=st.integers(1, 3))
def test_a_result_comes_back(path, run, seed, mixed, keep_state, every):
    random = np.random.default_rng(seed)
    system = random_system(random, 2)
    field = (
        rdmcore.SinePulse(0.3, 1.1, polarization=random_complex(random, 3))
        + rdmcore.Kick(0.1, time=0.25)
        + rdmcore.Potential(random_hermitian(random, 2), np.cos)
    )
    initial = (random_density if mixed else random_vector)(random, system.n_states)
    options = {"initial": initial, "keep_state": keep_state, "every": every}
    names = "times rdm state every seconds field strengths complete"
    if run is rdmcore.propagate:
        options |= {"delay": 6, "tolerance": np.inf}
        names += " start delay stride lags method backend kept_states unknowns warning"
        names += " residual rank condition error_estimate"
    result = run(system, field, dt=0.1, steps=12, **options)
    loaded = saved_and_loaded(path, result)
    assert_same_attributes(loaded, result, names)
    assert_same_attributes(loaded.system, system, "energies dipole b_tensor ci_vectors")
    names = "dt steps sampling starts samples kicks description operators"
    assert_same_attributes(loaded.drive, result.drive, names)
    stated = {name: value for name, value in result.inputs.items() if value is not None}
    assert_identical(loaded.inputs, stated)


@settings(max_examples=5)
@given(SEEDS)
def test_a_linear_result_comes_back(path, seed):
    random = np.random.default_rng(seed)
    a, r, history = (random_complex(random, *shape) for shape in [(4, 4), (2, 4), (3, 2)])
    result = rdmcore.linear.propagate(a, r, history, steps=8, delay=2, tolerance=np.inf)
    assert_identical(vars(saved_and_loaded(path, result)), vars(result))
