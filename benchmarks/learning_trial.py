"""Is a learned model's error honest? Usage: python benchmarks/learning_trial.py [SEED]

Each of 25 models predicts 20 fields, from well inside its recordings to far outside them.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from common import publish

import rdmcore
from rdmcore.figures.paper_molecules import molecule

FIELDS_PER_MODEL = 20
TOLERANCES = (1e-6, 1e-1)
MISS = 3  # An error of so many tolerances must warn.
WELL_WITHIN = 10
MOST_FALSE_ALARMS = 0.1
DT = 0.1
STEPS = 400


class Target(NamedTuple):
    """A system, its strongest line, a band that covers its lines, and a strong field for it."""

    system: rdmcore.System
    line: float
    band: float
    strong: float


def targets():
    tilted = rdmcore.models.hubbard(3, u=3.0, potential=[0.4, 0.0, -0.2], electrons=2)
    return [
        Target(molecule("HeH+", "6-31g"), 0.95, 4.5, 0.5),
        Target(molecule("H2", "6-31g"), 0.56, 3.0, 0.4),
        Target(tilted.solve(), 1.2, 7.0, 0.8),
        Target(molecule("H4", "sto-3g"), 0.6, 2.0, 0.15),
        Target(molecule("LiH", "sto-3g"), 0.13, 1.0, 0.02),
    ]


def training_fields(kind, target, random):
    seed = int(random.integers(2**31))
    grid = {"dt": DT, "steps": STEPS, "seed": seed}
    if kind == "probe fields":
        return rdmcore.probe_fields(amplitude=target.strong, band=target.band, **grid)
    if kind == "weak probe fields":
        return rdmcore.probe_fields(amplitude=target.strong / 10, band=target.band, count=4, **grid)
    if kind == "a narrow band":
        return rdmcore.probe_fields(amplitude=target.strong, band=target.band / 4, count=4, **grid)
    if kind == "pulses":
        omegas = target.line * random.uniform(0.8, 1.6, 6)
        return [
            rdmcore.Sin2Pulse(target.strong * random.uniform(0.1, 0.4), omega, cycles=3)
            for omega in omegas
        ]
    return [rdmcore.Kick(target.strong * share) for share in (0.02, 0.2)]


def learned(kind, target, random):
    """A third of the models see errors in their data, a fifth no Q, and a fifth have few states."""
    noise = log_uniform(random, 1e-7, 1e-4) * (random.random() < 1 / 3)
    has_rdm = random.random() > 1 / 5
    max_states = int(random.integers(3, 7)) if random.random() < 1 / 5 else 14
    recordings = []
    for field in training_fields(kind, target, random):
        run = rdmcore.tdci(target.system, field, dt=DT, steps=STEPS)
        dipole = rdmcore.dipole(run)[:, 2] + noise * random.standard_normal(STEPS + 1)
        rdm = run.rdm + noise * random.standard_normal(run.rdm.shape) if has_rdm else None
        recordings.append(rdmcore.Recording(field, dt=DT, dipole=dipole, rdm=rdm))
    return rdmcore.learn(recordings, max_states=max_states, seed=int(random.integers(100)))


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def unseen_field(target, random):
    """Return a field and the length of its run."""
    amplitude = target.strong * log_uniform(random, 0.005, 2)
    duration = DT * STEPS * log_uniform(random, 0.5, 8)
    if random.random() < 0.15:
        return rdmcore.Kick(amplitude), duration
    omega = log_uniform(random, target.line / 3, 1.5 * target.band)
    if random.random() < 0.25:  # On a line, where a missing state shows most.
        energies = target.system.energies - target.system.energies[0]
        omega = random.choice(energies[(energies > 0.05) & (energies < 1.5 * target.band)])
    cycles = max(1, round(random.uniform(0.1, 1) * duration * omega / (2 * np.pi)))
    shape = rdmcore.Sin2Pulse if random.random() < 0.7 else rdmcore.SinePulse
    return shape(amplitude, omega, cycles=cycles), duration


def error_of(prediction, exact):
    if prediction.rdm is None:
        return np.abs(prediction.dipole - rdmcore.dipole(exact))[:, 2].max()
    return rdmcore.mae(prediction, exact).max()


def outcomes(seed):
    """Yield each pair's kind of recording, error, estimate, tolerance and whether it warned."""
    kinds = ("probe fields", "weak probe fields", "a narrow band", "pulses", "kicks")
    for row, target in enumerate(targets()):
        for column, kind in enumerate(kinds):
            random = np.random.default_rng([seed, row, column])
            model = learned(kind, target, random)
            for _ in range(FIELDS_PER_MODEL):
                field, duration = unseen_field(target, random)
                grid = {"dt": DT / 2, "steps": round(2 * duration / DT), "every": 4}
                tolerance = log_uniform(random, *TOLERANCES)
                prediction = model.predict(field, **grid, tolerance=tolerance)
                error = error_of(prediction, rdmcore.tdci(target.system, field, **grid))
                yield kind, error, prediction.error_estimate, tolerance, bool(prediction.warnings)


def summary(name, pairs):
    errors, estimates, tolerances, warned = map(np.array, list(zip(*pairs, strict=True))[1:])
    missed = errors > MISS * tolerances
    within = errors < tolerances / WELL_WITHIN
    ratios = (estimates / errors)[errors > TOLERANCES[0] / WELL_WITHIN]
    return {
        "learned from": name,
        "pairs": len(pairs),
        "error above 3 tolerances": int(missed.sum()),
        "of those, silent": int((missed & ~warned).sum()),
        "error below a tenth": int(within.sum()),
        "of those, warned": int((within & warned).sum()),
        "median of estimate / error": float(np.median(ratios)),
        "least": float(ratios.min()),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", rdmcore.AccuracyWarning)
    pairs = list(outcomes(int(sys.argv[1]) if sys.argv[1:] else 0))
    kinds = dict.fromkeys(pair[0] for pair in pairs)
    rows = [summary(kind, [pair for pair in pairs if pair[0] == kind]) for kind in kinds]
    whole = summary("all", pairs)
    publish("learning_trial", [*rows, whole], "learning-benchmarks.md")
    false_alarms = whole["of those, warned"] / whole["error below a tenth"]
    is_met = whole["of those, silent"] == 0 and false_alarms < MOST_FALSE_ALARMS
    raise SystemExit(0 if is_met else "a goal is missed")
