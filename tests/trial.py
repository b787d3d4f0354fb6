"""Random runs whose truth comes from SciPy: is every miss of the tolerance warned of?"""

import math
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

import rdmcore
from tests.synthetic import random_complex, random_hermitian

# name: atoms at a spacing r in Å, basis, charge, 2S, and the share of the draws
MOLECULES = {
    "H2/STO-3G": ("H 0 0 0; H 0 0 {r}", "sto-3g", 0, 0, 4),
    "HeH+/STO-3G": ("H 0 0 0; He 0 0 {r}", "sto-3g", 1, 0, 3),
    "H2/6-31G": ("H 0 0 0; H 0 0 {r}", "6-31g", 0, 0, 1),
    "HeH+/6-31G": ("H 0 0 0; He 0 0 {r}", "6-31g", 1, 0, 1),
    "triplet H2/6-31G": ("H 0 0 0; H 0 0 {r}", "6-31g", 0, 2, 1),
    "H3/STO-3G": ("H 0 0 -{r}; H 0 0 0; H 0 0 {r}", "sto-3g", 0, 1, 1),
    "H3+/STO-3G": ("H 0 0 -{r}; H 0 0 0; H 0 0 0.9", "sto-3g", 1, 0, 1),
    "dimer": (None, None, 0, 0, 4),
}
SPACINGS, REPULSIONS = (0.74, 1.0, 1.5, 2.5), (1, 2, 4, 8)


class Outcome(NamedTuple):
    description: str
    error: float  # NaN if the run was refused
    tolerance: float
    message: str

    @property
    def silent(self):
        return self.error > self.tolerance and not self.message

    @property
    def well_within(self):
        return 10 * self.error <= self.tolerance


@cache
def system_of(name, size):
    from pyscf import gto

    atoms, basis, charge, spin, _ = MOLECULES[name]
    if atoms is None:
        repulsion = np.zeros((2,) * 4)
        repulsion[0, 0, 0, 0] = repulsion[1, 1, 1, 1] = REPULSIONS[size]
        return rdmcore.System.from_integrals(
            [[0, -1], [-1, 0]], repulsion, dipole=np.diag([0.5, -0.5]), electrons=2
        )
    atoms = atoms.format(r=SPACINGS[size])
    return rdmcore.System.from_pyscf(
        gto.M(atom=atoms, basis=basis, charge=charge, spin=spin, verbose=0)
    )


def drawn_field(random, duration):
    amplitude, omega = 10 ** random.uniform(-2, -0.3), random.uniform(0.3, 1.5)
    cycles = duration * random.uniform(0.2, 0.6) * omega / (2 * math.pi)
    pulse = rdmcore.Sin2Pulse(amplitude, omega, cycles)
    fields = {
        "sin²": pulse,
        "sine": rdmcore.SinePulse(amplitude, omega, cycles),
        "cosine": rdmcore.SinePulse(amplitude, omega, 999, phase=math.pi / 2),
        "late": pulse.delayed(duration * random.uniform(0.2, 0.5)),
        "two pulses": rdmcore.Sin2Pulse(amplitude, omega, cycles / 2)
        + pulse.delayed(0.6 * duration),
        "ramp": rdmcore.SampledField([0, duration / 3, 2 * duration], [0, amplitude, amplitude]),
        "none": rdmcore.ConstantField(0),
    }
    kind = list(fields)[random.integers(len(fields))]
    return kind, fields[kind]


def drawn_start(random, system, method):
    kinds = ["ground", "ground", "stationary", "pure"]
    if method != "pure":
        kinds.append("mixed")
    kind, size = kinds[random.integers(len(kinds))], system.n_states
    if kind in ("ground", "stationary"):
        return kind, 0 if kind == "ground" else int(random.integers(size))
    vectors = random_complex(random, size, 1 if kind == "pure" else 2)
    if random.random() < 0.7:
        vectors[system.spins != system.spins[0]] = 0
    vectors /= np.linalg.norm(vectors)
    return kind, vectors[:, 0] if kind == "pure" else vectors @ vectors.conj().T


def true_rdm(system, field, dt, steps, initial):
    density = np.asarray(initial)
    if density.ndim < 2:
        vector = density if density.ndim else np.eye(system.n_states)[initial]
        density = np.outer(vector, vector.conj())
    strengths, which = np.unique(field(np.arange(steps) * dt)[:, 2], return_inverse=True)
    free = np.diag(system.energies - system.energies.mean())
    unitaries = scipy.linalg.expm(-1j * dt * (free - strengths[:, None, None] * system.dipole[2]))
    densities = [density]
    for unitary in unitaries[which]:
        densities.append(unitary @ densities[-1] @ unitary.conj().T)
    return np.tensordot(np.array(densities), system.b_tensor, 2)


def drawn(seed):
    """Return a description, the arguments of `propagate`, and the true Q."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    name = pick(*(name for name, row in MOLECULES.items() for _ in range(row[-1])))
    size = int(random.integers(4))
    system, dt, steps = system_of(name, size), pick(0.02, 0.1, 0.1, 0.25), pick(200, 400, 800)
    method = pick("constrained", "constrained", "raw", "pure", "pure", "pure", "auto")
    shape, field = drawn_field(random, dt * steps)
    start, initial = drawn_start(random, system, method)
    options = {"method": method, "lags": pick("aligned", "aligned", "aligned", "paper")}
    options["tolerance"], span = pick(1e-4, 1e-6, 1e-8), pick(3, 10, 40, 100, 150)
    if random.random() < 0.5:
        options["delay"] = pick(1, 2, 3, 6, 12, 24, 40)
        options["stride"] = min(pick(1, 1, 2, 5, 10), steps // 2 // (options["delay"] + 1))
        span = (options["delay"] + 1) * options["stride"] + pick(0, 0, 30)
    truth, source = true_rdm(system, field, dt, steps, initial), pick("initial", "exact", "noisy")
    description = f"{seed}: {name} {size}, {shape}, {start}, dt {dt}, {steps} steps, {options}"
    if source == "initial":
        options["initial"] = initial
    else:
        level = pick(1e-10, 1e-8, 1e-6)
        noise = level if source == "noisy" else 0.0
        errors = noise * random_hermitian(random, span, system.n_orbitals)
        options |= {"history": truth[:span] + errors, "noise": noise}
        description += f", a history of {span} with noise {noise:g}"
    return (
        description,
        {"system": system, "field": field, "dt": dt, "steps": steps} | options,
        truth,
    )


def outcome(seed):
    description, arguments, truth = drawn(seed)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            result = rdmcore.propagate(**arguments, threads=1, progress=False)
        except ValueError as refusal:
            if "no pure state fits" not in str(refusal):
                raise
            return Outcome(description, math.nan, arguments["tolerance"], str(refusal))
    # Only the scheme's own warning counts: one about the start or the field excuses no miss.
    messages = [str(each.message) for each in raised if str(each.message) == result.warning]
    error = float(rdmcore.mae(result, truth)[result.start :].max())
    return Outcome(description, error, arguments["tolerance"], " ".join(messages))
