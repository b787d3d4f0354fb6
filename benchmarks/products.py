"""H·ψ beside PySCF's and FQE's, and a driven step beside the machine's limits, on every core.

    python benchmarks/products.py [10] [12] [steps]

A number is the atoms of a chain of hydrogen in STO-3G. FQE is no dependency: without it, its column
stays empty.
"""

import importlib.util
import math
import sys
import timeit
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
from common import publish
from large import hydrogen_chain
from large_beside_release import DRIVES, build

import rdmcore
from rdmcore.base.execution import core_execution
from rdmcore.ci.spaces.products import StringOperator

PAGE = "large-systems.md"
GOAL = "4 beside PySCF, 1 beside FQE"
# Real or complex, and the parity. A singlet's search takes the first, and its steps the second.
VECTORS = {
    "real, ψ = ψᵀ": (float, 1),
    "complex, ψ = ψᵀ": (complex, 1),
    "complex": (complex, 0),
}
STEPS = {
    "h10": "H10/STO-3G",
    "water": "water/6-31G, CAS(8,10)",
    "hubbard": "Hubbard 3 × 4, U = 8",
    "helium": "1D helium, 201 points",
}


def best_seconds(action):
    """Return the best time of about a second's calls, and of at least four."""
    first = timeit.timeit(action, number=1)
    repeat = min(max(math.ceil(1 / first), 3), 40)
    return min(first, *timeit.repeat(action, number=1, repeat=repeat))


def dgemm_rate():
    matrix = np.ones((1500, 1500))
    return 2 * len(matrix) ** 3 / best_seconds(lambda: matrix @ matrix)


def bandwidth():
    """Return the bytes that all cores together read and write in a second, beyond the caches."""
    arrays = np.ones((core_execution().threads, 2, 2**24))
    with ThreadPoolExecutor(len(arrays)) as pool:
        seconds = best_seconds(lambda: list(pool.map(lambda pair: np.add(*pair, pair[0]), arrays)))
    return 1.5 * arrays.nbytes / seconds


def pyscf_product(hamiltonian, vector, parity):
    from pyscf.fci import cistring, direct_spin0, direct_spin1

    size = hamiltonian.n_orbitals
    sizes = (size, (size // 2, size // 2))
    table = direct_spin1.absorb_h1e(hamiltonian.one_body, hamiltonian.repulsion.values, *sizes, 0.5)
    links = cistring.gen_linkstr_index_trilidx(range(size), size // 2)
    module, index = (direct_spin0, links) if parity else (direct_spin1, (links, links))
    parts = [vector.real.copy(), vector.imag.copy()] if np.iscomplexobj(vector) else [vector]

    def run():
        return [module.contract_2e(table, part, *sizes, index) for part in parts]

    return run, np.dot([1, 1j][: len(parts)], np.reshape(run(), (len(parts), -1)))


def fqe_product(hamiltonian, vector):
    import fqe

    size = hamiltonian.n_orbitals
    sector = fqe.Wavefunction([[size, 0, size]]).sector((size, 0))
    order = np.argsort(sector.get_fcigraph().string_alpha_all())  # Ours ascend as binary numbers.
    sector.coeff[np.ix_(order, order)] = vector.reshape(len(order), -1)
    two_body = -0.5 * hamiltonian.repulsion.values.transpose(0, 2, 1, 3)
    arrays = (hamiltonian.one_body.astype(complex), two_body.astype(complex))
    return lambda: sector.apply(arrays), sector.apply(arrays).coeff[np.ix_(order, order)].ravel()


def operations(space, vector, parity):
    """Two for each nonzero of H and each part of ψ, and half of that with a parity."""
    terms = space.hamiltonian().terms
    one_spin = terms.left.matrix
    nonzeros = 1 + 2 * (one_spin.nnz - np.count_nonzero(one_spin.diagonal())) / space.alpha.size
    if terms.pairs is not None:
        nonzeros += (space.alpha.electrons * (space.n_orbitals - space.alpha.electrons)) ** 2
    return 2 * nonzeros * vector.view(float).size / (2 if parity else 1)


def product_row(hamiltonian, name, rate):
    dtype, parity = VECTORS[name]
    space = hamiltonian.space
    numbers = np.random.default_rng(0).normal(size=space.size * (2 if dtype is complex else 1))
    vector = space.with_parity(numbers.view(dtype) / np.linalg.norm(numbers), parity)
    operator = space.hamiltonian(parity=parity)
    ours = best_seconds(lambda: operator(vector))

    def ratio(peer, run, result):
        if not (difference := np.linalg.norm(result - operator(vector))) < 1e-12:
            sys.exit(f"{peer}'s product differs by {difference:.1e}")
        return best_seconds(run) / ours

    has_fqe = dtype is complex and importlib.util.find_spec("fqe") is not None
    return {
        "case": f"H{space.n_orbitals}, {name}",
        "ours (ms)": 1e3 * ours,
        "PySCF's, ratio": ratio("PySCF", *pyscf_product(hamiltonian, vector, parity)),
        "FQE's, ratio": ratio("FQE", *fqe_product(hamiltonian, vector)) if has_fqe else "",
        "share of DGEMM": f"{operations(space, vector, parity) / ours / rate:.0%}",
        "goal": GOAL,
    }


def count_products(run):
    """Return the sizes of all the Krylov bases that `run` builds, added up."""
    sizes = []
    combine = StringOperator.combine

    def counting(operator, weights, *vectors):
        sizes.append(len(weights))
        return combine(operator, weights, *vectors)

    with mock.patch.object(StringOperator, "combine", counting):
        run()
    return sum(sizes)


def step_row(name, rate, bytes_per_second):
    hamiltonian = build(name)
    space = hamiltonian.space
    amplitude, omega, dt, steps = DRIVES[name]
    field = amplitude * np.sin(1 + omega * dt * np.arange(steps))
    start = hamiltonian.solve(count=1).ci_vectors[:, 0].astype(complex)

    def run():
        rdmcore.tdci(hamiltonian, field, dt=dt, steps=steps, initial=start, progress=False)

    products = count_products(run) / steps
    seconds = min(timeit.repeat(run, number=1, repeat=3)) / steps
    # Q takes a complex product for each entry of ψ and half of the links of its string.
    links = space.alpha.electrons * (space.n_orbitals - space.alpha.electrons + 2)
    flops = products * operations(space, start, 1) + 4 * links * space.size
    # A product reads a vector and writes one. The recurrence reads and writes that again, and
    # reads the upper halves of two more. The new state is written, and read for Q.
    vectors = 5 * products + 2
    return {
        "system": STEPS[name],
        "dt": dt,
        "step (ms)": 1e3 * seconds,
        "products": products,
        "share of DGEMM": f"{flops / seconds / rate:.0%}",
        "share of bandwidth": f"{vectors * start.nbytes / seconds / bytes_per_second:.0%}",
    }


def main(names):
    if unknown := {name for name in names if name != "steps" and not name.isdigit()}:
        sys.exit(f"unknown rows {sorted(unknown)}\n{__doc__}")
    rate = dgemm_rate()
    bytes_per_second = bandwidth()
    limits = {"DGEMM (Gflop/s)": rate / 1e9, "memory bandwidth (GB/s)": bytes_per_second / 1e9}
    publish("limits", [{"kernels": core_execution().instruction_set} | limits], PAGE)
    for name in names or ("10", "12", "steps"):
        if name == "steps":
            publish("steps", [step_row(case, rate, bytes_per_second) for case in STEPS], PAGE)
        else:
            hamiltonian = hydrogen_chain(int(name))
            rows = [product_row(hamiltonian, kind, rate) for kind in VECTORS]
            publish("products", rows, PAGE, merged_by="case")


if __name__ == "__main__":
    main(sys.argv[1:])
