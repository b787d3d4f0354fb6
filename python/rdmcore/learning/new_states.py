"""Where a state is missing from a model.

A state at the energy ε, with couplings w to the known ones, has the first-order amplitude
c(t) = i Σ w_l ∫ exp(−iε(t − t′)) f(t′) ψ_l(t′) dt′, and adds its products with ψ to each channel.
At each ε of a grid, the w that best explains the residuals is a singular vector.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rdmcore.base.thresholds import TINY
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.learning.few_level import FewLevel
from rdmcore.learning.least_squares import Fit, Objective
from rdmcore.learning.residuals import Residuals
from rdmcore.learning.symmetry import TIME_ODD, Symmetry

# The scan looks at so many principal components: of each group's residuals, of the states that the
# new one could be seen against, and of the sources that could feed it.
_RESIDUALS = 3
_PARTNERS = 5
_SOURCES = 6
# Floors under a whitening, as shares of the whole. They keep what is all but absent from looking
# important: a state's population, and the part of an amplitude that the known states lack.
_RARE_PARTNER = 1e-2
_RARE_AMPLITUDE = 1e-4
_ABSENT_SOURCE = 1e-6
# A state that the free channels show starts with this share of the strength that would explain
# them in a tied one, so that it does not spoil the tied channel.
_LEAST_TIED_SHARE = 0.05
_STRONGEST_START = 1.0  # First order overestimates a strong coupling.
_MOST_PHASES = 3e6  # Energies times samples. Beyond it, the scan reads only the start of each run.
_CHUNK_PHASES = 2**17


class NewState(NamedTuple):
    """A candidate. `gain` is the fall of the cost that first order predicts."""

    gain: float
    energy: float
    label: int
    couplings: Array  # (terms, n)


def candidates(
    fit: Fit, objective: Objective, residuals: Residuals, lowest: float, highest: float
) -> list[NewState]:
    """Return the peaks of the gain between two energies, the highest first."""
    model = fit.model
    times = np.array(residuals.dts)[objective.runs] * np.concatenate(objective.steps)
    lengths = np.array([len(psi) - 1 for psi in residuals.states])
    is_read = np.concatenate(objective.steps) <= lengths[objective.runs]
    order = np.sort(times[is_read])
    affordable = (highest - lowest) * order * np.arange(len(order)) <= _MOST_PHASES
    duration = order[affordable][-1]
    is_read &= times <= duration
    energies = np.arange(lowest + 0.5 / duration, highest + 1 / duration, 1 / duration)

    sources = []  # For each run (steps, terms · n): f dt ψ at the middle of each step.
    for schedule, psi, dt in zip(objective.schedules, residuals.states, residuals.dts, strict=True):
        impulses = schedule.kicked_impulses(min(len(psi) - 1, int(duration / dt) + 1))
        driven = 1 + np.flatnonzero(impulses.any(axis=1)).max(initial=0)
        half_step = np.exp(-0.5j * dt * model.energies)
        middles = (psi[:driven] * half_step + psi[1 : driven + 1] / half_step) / 2
        sources.append((impulses[:driven, :, None] * middles[:, None]).reshape(driven, -1))
    steps = [each[is_read[objective.runs == run]] for run, each in enumerate(objective.steps)]
    weights = objective.weights[is_read]
    known = np.linalg.svd(fit.states[is_read] * weights[:, None], full_matrices=False)[0]

    found = []
    fed = (fit.symmetry.bits[:, None] ^ fit.symmetry.labels).ravel()  # By each source.
    for label in np.unique(fed).tolist():
        mixing = _main_sources(sources, objective.errors, fed == label, fit.symmetry.is_real)
        patterns, is_tied = _patterns(fit, objective, label, is_read)
        if mixing.size == 0 or patterns.size == 0:
            continue
        patterns -= patterns @ known.conj() @ known.T
        mixed = [
            each @ mixing / error for each, error in zip(sources, objective.errors, strict=True)
        ]
        scan = partial(_scanned, mixed, steps, residuals.dts, patterns, known)
        chunks = np.array_split(energies, 2 + len(energies) * len(weights) // _CHUNK_PHASES)
        results = list(objective.map(scan, [chunk for chunk in chunks if len(chunk)]))
        whitening, overlaps = (np.concatenate(part) for part in zip(*results, strict=True))
        squares, vectors = np.linalg.eigh(overlaps @ overlaps.swapaxes(1, 2))
        gains = 2 * squares[:, -1]
        padded = np.pad(gains, 1)
        for index in np.flatnonzero((gains > padded[:-2]) & (gains >= padded[2:])):
            best = vectors[index, :, -1]
            couplings = mixing @ whitening[index].T @ best
            share = np.linalg.norm(best @ overlaps[index][:, is_tied]) / np.sqrt(squares[index, -1])
            strength = np.sqrt(squares[index, -1]) * np.linalg.norm(couplings)
            size = min(np.sqrt(strength * max(share, _LEAST_TIED_SHARE)), _STRONGEST_START)
            couplings *= size / np.linalg.norm(couplings)
            found.append(
                NewState(gains[index], energies[index], label, couplings.reshape(-1, model.size))
            )
    return sorted(found, key=lambda state: -state.gain)


def _main_sources(
    sources: list[ComplexArray], errors: RealArray, allowed: Array, is_real: bool
) -> Array:
    """Return the strongest combinations of the allowed sources, as columns for real weights."""
    weighted = np.vstack(
        [each * allowed / error for each, error in zip(sources, errors, strict=True)]
    )
    gram = weighted.conj().T @ weighted
    squares, vectors = np.linalg.eigh(gram.real if is_real else gram)
    present: Array = (vectors * allowed[:, None])[:, squares > _ABSENT_SOURCE * squares[-1]]
    main = present[:, -_SOURCES:]
    return main if is_real else np.hstack([main, 1j * main])


def _patterns(fit: Fit, objective: Objective, label: int, is_read: Array) -> tuple[Array, Array]:
    """Return rows x for which Re(conj(x)·c) is an overlap with the residuals, and the tied ones."""
    symmetry = fit.symmetry
    rows = [np.zeros((0, is_read.sum()), dtype=np.complex128)]
    is_tied: list[bool] = []
    for group, regression in zip(objective.groups, fit.regressions, strict=True):
        mask, own = (group.mask, group.label)
        if group.term is not None:
            mask, own = (symmetry.mask, int(symmetry.bits[group.term]))
        is_partner = (symmetry.labels ^ label ^ own) & mask & ~TIME_ODD == 0
        partners = fit.states[is_read][:, is_partner]
        if partners.size == 0:
            continue
        populations, vectors = np.linalg.eigh((partners.conj().T @ partners).real / len(partners))
        partners = partners @ (vectors / np.sqrt(populations + _RARE_PARTNER))[:, -_PARTNERS:]
        misses = regression.residuals[:, is_read]
        main = np.linalg.eigh(misses @ misses.T)[1][:, -_RESIDUALS:].T @ misses
        products = (main[:, None] * partners.T).reshape(-1, len(partners))
        phases = ((1j if own & TIME_ODD else 1),) if mask & TIME_ODD else (1, 1j)
        rows += [phase * products for phase in phases]
        is_tied += [group.term is not None] * len(phases) * len(products)
    return np.vstack(rows), np.array(is_tied)


def _amplitudes(
    sources: Sequence[Array], steps: Sequence[IntArray], dts: Sequence[float], energies: RealArray
) -> ComplexArray:
    """Return c of each source, as `(energies, sources, samples)`."""
    phases = {}  # exp(iε t) at the middle of each step, for each dt.
    for dt in set(dts):
        longest = max(
            each.max(initial=0) for each, own in zip(steps, dts, strict=True) if own == dt
        )
        factors = np.exp(1j * dt * energies)[None].repeat(longest + 1, axis=0)
        factors[0] = np.exp(0.5j * dt * energies)
        phases[dt] = factors.cumprod(axis=0)
    amplitudes = []
    for source, wanted, dt in zip(sources, steps, dts, strict=True):
        driven = min(len(source), wanted.max(initial=0))
        sums = np.zeros((driven + 1, source.shape[1], len(energies)), dtype=np.complex128)
        np.multiply(source[:driven, :, None], phases[dt][:driven, None], out=sums[1:])
        sums.cumsum(axis=0, out=sums)
        back = 1j * phases[dt][wanted].conj() * phases[dt][0]
        amplitudes.append(sums[np.minimum(wanted, driven)] * back[:, None])
    return np.ascontiguousarray(np.concatenate(amplitudes).T)


def _scanned(
    sources: Sequence[Array],
    steps: Sequence[IntArray],
    dts: Sequence[float],
    patterns: Array,
    known: Array,
    energies: RealArray,
) -> tuple[Array, Array]:
    """Whiten the amplitudes, less their part in the known states. Return how, and the overlaps."""
    amplitudes = _amplitudes(sources, steps, dts, energies)
    count, width, samples = amplitudes.shape
    flat = amplitudes.view(np.float64)
    shared = (amplitudes.reshape(-1, samples) @ known.conj()).reshape(count, width, -1)
    gram = flat @ flat.swapaxes(1, 2)
    floor = _RARE_AMPLITUDE * np.trace(gram, axis1=1, axis2=2) + TINY
    gram += np.multiply.outer(floor, np.eye(width)) - (shared @ shared.conj().swapaxes(1, 2)).real
    whitening = np.linalg.inv(np.linalg.cholesky(gram))
    overlaps = flat.reshape(-1, 2 * samples) @ patterns.view(np.float64).T
    return whitening, whitening @ overlaps.reshape(count, width, -1)


def with_states(fit: Fit, states: Sequence[NewState]) -> tuple[FewLevel, Symmetry]:
    """Return the model with further states."""
    size = fit.model.size
    couplings = np.pad(fit.model.couplings, ((0, 0), (0, len(states)), (0, len(states))))
    for index, state in enumerate(states, start=size):
        couplings[:, index, :size] = state.couplings
        couplings[:, :size, index] = state.couplings.conj()
    energies = np.append(fit.model.energies, [state.energy for state in states])
    labels = np.append(fit.symmetry.labels, [state.label for state in states])
    return FewLevel(energies, couplings), fit.symmetry._replace(labels=labels)
