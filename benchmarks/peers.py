"""A time step of matrix-free TDCI beside iDEA's and QuSpin's, from one state and in one field."""

import importlib.util
import sys
import time

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import expm_multiply

import rdmcore

STEPS = {"idea": 40, "quspin": 6}
GOALS = {"idea": 10, "quspin": 1}
ROUNDS = 2


def idea(hamiltonian, start, strengths, dt):
    import iDEA
    from iDEA.methods import interacting

    x = hamiltonian.points
    system = iDEA.system.System(x, hamiltonian.external, hamiltonian.interaction, "ud", stencil=13)
    matrix = interacting.hamiltonian(system)
    state = iDEA.state.ManyBodyState(space=start.reshape(len(x), len(x)))
    potential = np.outer(np.append(0, strengths), x)  # Its step to a time reads the field there.

    def run():
        times = dt * np.arange(len(potential))
        final = interacting.propagate(system, state, potential, times, matrix).td_space[-1]
        return 2 * (np.abs(final) ** 2).sum(axis=1)

    return run


def quspin(hamiltonian, start, strengths, dt):
    from quspin.basis import spinful_fermion_basis_general
    from quspin.operators import hamiltonian as operator
    from quspin.tools.evolution import expm_multiply_parallel

    sites = hamiltonian.n_orbitals
    basis = spinful_fermion_basis_general(sites, Nf=(sites // 2, sites // 2))

    def matrix(*terms):
        checks = dict.fromkeys(("check_herm", "check_symm", "check_pcon"), False)
        return operator(
            [list(t) for t in terms], [], basis=basis, dtype=np.float64, **checks
        ).tocsr()

    hops = [[hamiltonian.one_body[p, q], p, q] for p, q in np.argwhere(hamiltonian.one_body)]
    pairs = [[u, p, p] for p, u in enumerate(np.diagonal(hamiltonian.interaction))]
    field_free = matrix(("+-|", hops), ("|+-", hops), ("n|n", pairs))
    bits = (basis.states[:, None] >> np.arange(2 * sites, dtype=basis.states.dtype)[::-1]) & 1
    electrons = (bits[:, :sites] + bits[:, sites:]).astype(np.int8)
    tilt = sparse.diags(electrons @ hamiltonian.points)
    initial = (bits == hamiltonian.occupations[start.argmax()]).all(axis=1).astype(complex)
    # Each step's exponential is set up outside the timing, which favours QuSpin.
    steps = [expm_multiply_parallel((field_free + e * tilt).tocsr(), -1j * dt) for e in strengths]

    def run():
        state, work = initial.copy(), np.empty(2 * len(initial), complex)
        for step in steps:
            step.dot(state, work_array=work, overwrite_v=True)
        return np.abs(state) ** 2 @ electrons

    return run


def scipy_in_place(hamiltonian, start, strengths, dt):
    space, sites = hamiltonian.space, hamiltonian.n_orbitals
    one_spin = space.alpha.matrix(hamiltonian.one_body)
    field_free = sparse.kronsum(one_spin, one_spin, "csr")
    field_free += sparse.diags(space.diagonal() - field_free.diagonal())
    electrons = hamiltonian.occupations.reshape(-1, 2, sites).sum(axis=1, dtype=np.int8)
    tilt = sparse.diags(electrons @ hamiltonian.points)

    def run():
        state = start
        for strength in strengths:
            state = expm_multiply(-1j * dt * (field_free + strength * tilt), state)
        return np.abs(state) ** 2 @ electrons

    return run


def starting_vector(hamiltonian):
    """The ground state on a grid; on a lattice, spins that alternate along its rows."""
    if hamiltonian.spacing is not None:
        return hamiltonian.solve(count=1).ci_vectors[:, 0]
    even = np.arange(hamiltonian.n_orbitals) % 2 == 0
    return (hamiltonian.occupations == np.append(even, ~even)).all(axis=1).astype(float)


def compare(name, hamiltonian, pulse, dt):
    steps, start = STEPS[name], starting_vector(hamiltonian)
    strengths = pulse.amplitude * np.sin(pulse.omega * dt * np.arange(1, steps + 1))
    module, prepare = ("iDEA", idea) if name == "idea" else ("quspin", quspin)
    peer = module.replace("quspin", "QuSpin")
    if importlib.util.find_spec(module) is None:
        peer, prepare = f"SciPy's expm_multiply, as {peer} is not installed", scipy_in_place

    def ours():
        grid = {"dt": dt, "steps": steps, "every": steps, "tolerance": 1e-12}
        return rdmcore.density(rdmcore.tdci(hamiltonian, strengths, initial=start, **grid))[-1]

    runs, seconds = (ours, prepare(hamiltonian, start, strengths, dt)), np.zeros((ROUNDS, 2))
    for row in seconds:
        densities = []
        for index, run in enumerate(runs):
            started = time.perf_counter()
            densities.append(run())
            row[index] = time.perf_counter() - started
    difference = float(np.abs(densities[0] - densities[1]).max())
    if not difference < 1e-10:
        sys.exit(f"{peer}: the densities differ by {difference:.1e}")
    milliseconds = (1e3 * seconds.min(axis=0) / steps).tolist()
    return {
        "peer": peer,
        "our step (ms)": milliseconds[0],
        "its step (ms)": milliseconds[1],
        "ratio": milliseconds[1] / milliseconds[0],
        "goal": GOALS[name],
        "densities differ by": difference,
    }
