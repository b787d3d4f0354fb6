"""How the runs of one absorption spectrum must relate: a pump and its probe, or three kicks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rdmcore.analysis.spectrum_signal import RunSignal, signal_of
from rdmcore.analysis.spectrum_start import coupling, known_mixture
from rdmcore.base.errors import recorded_warnings
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.reduction.same_hamiltonian import rotation_between
from rdmcore.runs.results import Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

_SAME_FIELD = 1e-12  # The relative rounding between two sums of the same pulses.
_PERPENDICULAR = 1e-4  # Directions that were typed with five digits have smaller cosines.
# Before the probe, the two runs may differ by this share of the response. It is a tenth of the
# weakest line that `Spectrum.peaks` reports.
_SAME_SIGNAL = 1e-3


class Probe(NamedTuple):
    """The kick whose response is the spectrum. `direction` is a unit row over the drive's terms."""

    time: float
    strength: float
    direction: RealArray

    @classmethod
    def of_kick(cls, drive: Drive, row: int) -> "Probe":
        """Return one of a drive's kicks."""
        impulse = drive.kicks[row, 1:]
        strength = math.hypot(*impulse)
        return cls(drive.kicks[row, 0] * drive.dt, strength, impulse / strength)


def only_kick(drive: Drive) -> Probe:
    """Return the kick of a drive that has nothing else but a constant field."""
    if len(drive.kicks) != 1 or not drive.kicks[0, 1:].any() or np.ptp(drive.samples, axis=0).any():
        raise ValueError(
            f"absorption needs a field that is one rdmcore.Kick, got {drive.description}. For a "
            "kick that probes a pump, give the run under the pump alone as reference"
        )
    return Probe.of_kick(drive, 0)


def _field_arrays(drive: Drive, kicks: RealArray, starts: Array) -> list[Array]:
    """Return what a drive with these kicks does, without the potentials that never act."""
    samples = drive.samples[drive.rows(starts)]
    acts = np.asarray(samples.any(axis=(0, 1)) | kicks[:, 1:].any(axis=0))
    operators = [] if drive.operators is None else list(drive.operators[acts[3:]])
    acts[:3] = True
    return [samples[..., acts], kicks[:, 0], kicks[:, 1:][:, acts], *operators]


def _agree(ours: Sequence[Array], theirs: Sequence[Array], share: float) -> bool:
    """Tell whether each pair of arrays is equal, to that share of its largest entry."""
    if [array.shape for array in ours] != [array.shape for array in theirs]:
        return False
    return all(
        np.abs(one - other).max(initial=0) <= share * np.abs(one).max(initial=0)
        for one, other in zip(ours, theirs, strict=True)
    )


def added_kick(result: Trajectory, reference: Trajectory) -> Probe:
    """Return the one kick that the field of `result` has beyond that of `reference`."""
    _require_alike([result, reference], "the result and its reference")
    drive = result.drive
    pump = reference.drive
    starts = np.union1d(drive.starts, pump.starts)
    wanted = _field_arrays(pump, pump.kicks, starts)
    for row in np.flatnonzero(drive.kicks[:, 1:].any(axis=1)).tolist():
        others = np.delete(drive.kicks, row, axis=0)
        if _agree(_field_arrays(drive, others, starts), wanted, _SAME_FIELD):
            return Probe.of_kick(drive, row)
    raise ValueError(
        "the result's field must be its reference's plus one rdmcore.Kick, the probe, with the "
        f"same sampling; got {drive.description} and {pump.description}"
    )


def require_perpendicular(results: Sequence[Trajectory]) -> None:
    """Refuse runs whose mean is not the average over orientations."""
    if len(results) != 3:
        raise ValueError(
            f"an average over orientations needs three runs, kicked along x, y and z, got "
            f"{len(results)}; averaged_spectrum makes them"
        )
    _require_alike(results, "the three runs")
    probes = [only_kick(result.drive) for result in results]
    directions = np.array([probe.direction[:3] for probe in probes])
    if np.abs(directions @ directions.T - np.eye(3)).max() > _PERPENDICULAR:
        raise ValueError(
            "an average over orientations needs electric kicks along three perpendicular axes, "
            f"such as x, y and z, got {(directions.round(3) + 0.0).tolist()}"
        )
    if any(result.drive.samples.any() for result in results):
        raise ValueError(
            "an average over orientations needs kicks alone, since a constant field does not turn "
            "with the molecule; take the spectrum of each run by itself"
        )
    if len({probe.time for probe in probes}) > 1:
        raise ValueError("the three runs must be kicked at the same time")


def _require_alike(results: Sequence[Trajectory], named: str) -> None:
    first, *others = results
    for other in others:
        if other.times.shape != first.times.shape or not np.allclose(other.times, first.times):
            raise ValueError(f"{named} must have the same times; give each one dt, steps and every")
        if not np.array_equal(np.array(first.drive.absorber), np.array(other.drive.absorber)):
            raise ValueError(f"{named} must have the same absorber; add it to each field")
        if not _is_same_system(first.system, other.system) or not _is_same_motion(first, other):
            raise ValueError(
                f"{named} must be of one system, from one start and under any one functional; "
                "repeat the same call with only the field changed"
            )


def _is_same_system(ours: System | Hamiltonian, theirs: System | Hamiltonian) -> bool:
    """Compare what both know. PySCF may have built the molecule again, with other signs."""
    if ours is theirs:
        return True
    # Each reduction has states of its own.
    is_reduced = ours.reduction is not None or theirs.reduction is not None
    if ours.as_system is not None and theirs.as_system is not None and not is_reduced:
        same_states = _agree([ours.energies], [theirs.energies], INPUT_ROUNDING)
    else:
        same_states = ours.n_electrons == theirs.n_electrons
    if ours.hamiltonian is None or theirs.hamiltonian is None:
        return same_states
    return same_states and rotation_between(ours.hamiltonian, theirs.hamiltonian) is not None


def _is_same_motion(result: Trajectory, other: Trajectory) -> bool:
    """Tell whether two runs have one functional and, as far as they record it, one start."""
    if getattr(result, "functional", None) != getattr(other, "functional", None):
        return False
    ours = _start_numbers(result)
    theirs = _start_numbers(other)
    return ours is None or theirs is None or _agree([ours], [theirs], INPUT_ROUNDING)


def _start_numbers(result: Trajectory) -> Array | None:
    """Return numbers of the start that no sign, and no mixing of degenerate states, changes."""
    initial = result.inputs.get("initial")
    system = result.system
    if initial is None or system.reduction is not None:
        return None
    if system.as_system is None or np.ndim(initial) != 1:
        return np.asarray(np.abs(initial))
    return np.asarray(np.abs(initial) ** 2 @ (1 + system.energies - system.energies.min()))


def probe_signal(result: Trajectory, reference: Trajectory, probe: Probe) -> RunSignal:
    """Return what the probe adds to the signal of its own operator."""
    terms = probe.direction[None]
    probed = signal_of(result, coupling(result, probe.direction)[None], terms)
    # The reference may have other orbitals, and lacks the operator of a `Potential` that probes.
    operator = coupling(replace(reference, drive=result.drive), probe.direction)
    pumped = signal_of(reference, operator[None], terms[:, :3])
    known = [signal.known_error for signal in (probed, pumped)]
    ours, theirs = (np.zeros_like(probed.values) if error is None else error for error in known)
    bound = 2 * np.maximum(probed.bound, pumped.bound)
    signal = RunSignal(probed.values - pumped.values, ours - theirs, bound)
    exact = np.abs(signal.values - (ours - theirs))[:, 0]
    before = result.times <= probe.time
    if (exact - bound)[before].max() > _SAME_SIGNAL * exact.max():
        raise ValueError(
            f"the result and its reference differ by {exact[before].max():.2g} before the probe, "
            "so they are not one run with and without it; repeat the same call with only the "
            "field changed"
        )
    return signal


def started_at(result: Trajectory, time: float) -> Trajectory:
    """Return the run with its state at `time` as its start, for the checks of a probe.

    Only a `System` is quick to run again. Any other run keeps its own start.
    """
    steps = int(time / result.dt)
    if steps == 0 or known_mixture(result) is None:
        return result
    system = result.system
    with recorded_warnings():  # The run has issued them.
        again = tdci(
            system,
            result.drive.until(steps),
            dt=result.dt,
            steps=steps,
            initial=result.inputs.get("initial", system.ground_index),
            sampling=result.drive.sampling,
            keep_state=True,
            every=steps,
            progress=False,
        )
    assert again.state is not None
    state = again.state[-1]
    size = np.linalg.norm(state) if state.ndim == 1 else np.trace(state).real
    return replace(result, inputs=result.inputs | {"initial": state / size})
