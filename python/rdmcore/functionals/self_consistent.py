"""`propagate_functional`: Q(t) under an approximate functional."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory, single_threaded_blas
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, checked_every, checked_grid
from rdmcore.functionals.collocation import DivergedError, Stepper
from rdmcore.functionals.continuous_field import SAME_TIME, ContinuousField
from rdmcore.functionals.functional import (
    Functional,
    NotApplicableError,
    OrbitalFunctional,
    RateFunctional,
    require_integrals,
)
from rdmcore.functionals.motions import AbsorbedMotion, MatrixMotion, Motion, OrbitalMotion
from rdmcore.runs.results import FunctionalRun
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

_STRAY_OCCUPATION = 1e-3  # Warn if an occupation lies farther outside [0, 2]. Less may be dt's.
_BLOWN_UP = 1.0  # A whole electron outside it, the run stops.


def _motion(
    hamiltonian: Hamiltonian, drive: Drive, functional: Functional, initial: ArrayLike | None
) -> Motion:
    if isinstance(functional, RateFunctional):
        return MatrixMotion(hamiltonian, drive, functional, initial)
    assert isinstance(functional, OrbitalFunctional)
    kind = OrbitalMotion if drive.absorber is None else AbsorbedMotion
    return kind(hamiltonian, drive, functional, initial)


def _require_absorber(hamiltonian: Hamiltonian, drive: Drive, functional: Functional) -> None:
    hamiltonian.require_absorber(drive.absorber)
    if drive.absorber is None:
        return
    if not functional.takes_absorber:
        raise NotApplicableError(
            f"{functional!r} cannot take an Absorber, since it holds only for a fixed number of "
            "electrons; use HartreeFock, LDA or XC, or leave the absorber out"
        )
    if hamiltonian.interaction is None:
        raise NotApplicableError(
            "under a functional, an Absorber needs a model from models.hubbard or models.grid_1d"
        )


def _states(stepper: Stepper, drive: Drive, corners: RealArray) -> Iterator[Array]:
    """Yield the state after each dt. A step ends at each corner, whose times are in steps."""
    kicks = list(drive.kicks[::-1])
    pending = corners[::-1].tolist()
    for step in range(drive.steps):
        edges: list[float] = [step]
        while pending and pending[-1] < step + 1:
            if (corner := pending.pop()) == step:
                stepper.turn_corner()
            else:
                edges.append(corner)
        for start, end in itertools.pairwise([*edges, step + 1]):
            if start > step:
                stepper.turn_corner()
            while kicks and kicks[-1][0] <= start + SAME_TIME:
                stepper.kick(kicks.pop()[1:])
            stepper.advance(end * drive.dt, (end - start) * drive.dt)
        yield stepper.state


def _sound_states(stepper: Stepper, motion: Motion, field: ContinuousField) -> Iterator[Array]:
    """Yield the state at time 0 and after each dt. If the run blows up, warn and end early."""
    yield motion.start
    has_strayed = False
    try:
        for state in _states(stepper, field.drive, field.corners(motion.lags)):
            if motion.occupations is None:
                occupations = np.linalg.eigvalsh(state)
                excess = max(-occupations[0], occupations[-1] - 2)
                if excess > _STRAY_OCCUPATION and not has_strayed:
                    has_strayed = True
                    warn(
                        f"the occupations leave [0, 2] at t = {stepper.time:.6g}, so from there "
                        "no state of the electrons has this Q"
                    )
                if excess > _BLOWN_UP:
                    warn(
                        f"the run blew up at t = {stepper.time:.6g}, with occupations from "
                        f"{occupations[0]:.3g} to {occupations[-1]:.3g}. The result ends before it"
                    )
                    return
            yield state
    except DivergedError:
        warn(
            f"the run blew up at t = {stepper.time:.6g}: even a much shorter step has no "
            "self-consistent solution, as when a functional jumps, is huge, or is random like a "
            "network with dropout. The result ends before it"
        )


def propagate_functional(
    hamiltonian: Hamiltonian | System,
    field: FieldLike,
    functional: Functional,
    *,
    dt: float,
    steps: int,
    initial: ArrayLike | None = None,
    every: int = 1,
    progress: bool | None = None,
) -> FunctionalRun:
    """Return Q(t) under a functional in place of the repulsion, in the Hamiltonian's orbitals.

    It needs only the integrals, and is of fourth order in dt. Q stays Hermitian, with the trace N.
    `HartreeFock`, `LDA` and `XC` also take an `Absorber` in the field, and the trace then falls.

    Args:
        hamiltonian: A molecule, a lattice or a grid. Its `ci` plays no part. A `System` stands for
            the Hamiltonian that it came from.
        field: As in `tdci`. A pulse or a function is followed in continuous time, and an array is
            constant within each step.
        functional: One of `rdmcore.functionals`.
        dt, steps, every, progress: As in `tdci`.
        initial: Q `(K, K)` at time 0 and before. By default, the functional's own ground state
            without a field.

    Returns:
        A `FunctionalRun`, whose `rdm` is `(steps // every + 1, K, K)` unless the run blew up.

    Raises:
        NotApplicableError: If the functional does not suit the system.

    Warns:
        AccuracyWarning: With the time, if an occupation leaves [0, 2] or the run blows up.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=1.0)
        >>> pulse = rdmcore.Sin2Pulse(0.2, 2.0, cycles=2)
        >>> functional = rdmcore.functionals.HartreeFock()
        >>> run = rdmcore.propagate_functional(dimer, pulse, functional, dt=0.1, steps=100)
        >>> exact = rdmcore.tdci(dimer, pulse, dt=0.1, steps=100, sampling="magnus4")
        >>> print(run.rdm.shape, f"{rdmcore.mae(run, exact).max():.2f}")
        (101, 2, 2) 0.14
    """
    started = time.perf_counter()
    hamiltonian = require_integrals(hamiltonian, "propagate_functional")
    if not isinstance(functional, OrbitalFunctional | RateFunctional):
        raise TypeError(
            "functional must be one of rdmcore.functionals, such as HartreeFock() or "
            f"XC(function), got {functional!r:.70}"
        )
    functional.require(hamiltonian)
    dt, steps = checked_grid(dt, steps)
    every = checked_every(every)
    rows = steps // every + 1
    with collected_warnings() as warnings:
        continuous = ContinuousField(field, dt, steps)
        drive = continuous.drive
        hamiltonian.require_terms(drive.directions, drive.operators)
        _require_absorber(hamiltonian, drive, functional)
        functional = functional._under(hamiltonian, drive)
        for text in (*hamiltonian.integrals.warnings, *drive.idle):
            warn(text)
        with single_threaded_blas():
            motion = _motion(hamiltonian, drive, functional, initial)
            require_memory(
                16.0 * rows * motion.start.size,
                f"a result of {rows:,} steps",
                "reduce steps, or keep fewer with every=",
            )
            states = np.empty((rows, *motion.start.shape), np.complex128)
            energies = np.empty(rows)
            stepper = Stepper(motion, continuous)
            accelerations = []
            with Progress(steps, shown=progress, what="propagate_functional") as bar:
                for step, state in enumerate(_sound_states(stepper, motion, continuous)):
                    if step % every == 0:
                        states[step // every] = state
                        energies[step // every] = motion.energy(state)
                        if isinstance(motion, AbsorbedMotion):
                            accelerations.append(motion.acceleration(state, stepper.present_rate()))
                    bar.reach(step)
        rows = step // every + 1
        inputs = {"reference": motion.reference, "start_rate": motion.start_rate()}
        if initial is not None:
            inputs["initial"] = np.array(checks.to_host(initial))
        result = FunctionalRun(
            times=np.arange(rows) * every * dt,
            values=states[:rows],
            occupations=motion.occupations,
            energies=None if np.isnan(energies[0]) else energies[:rows],
            functional=repr(functional),
            stopped_at=None if step == steps else (step + 1) * dt,
            system=hamiltonian,
            drive=drive,
            every=every,
            inputs=inputs,
            seconds=0.0,
            kept={"acceleration": np.array(accelerations)} if accelerations else {},
        )
        result.warn_of_edge()
    return replace(result, seconds=time.perf_counter() - started, warnings=tuple(warnings))
