"""Running the search to its end, unless it shows that the data are at fault."""

from dataclasses import replace
from itertools import islice

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.base.types import RealArray
from rdmcore.fields.drive import Drive
from rdmcore.learning.alignment import can_move, delayed, misaligned
from rdmcore.learning.channels import Channels
from rdmcore.learning.consistency import NEGLIGIBLE, emitting_runs, names_of
from rdmcore.learning.delay_fits import DelayTest
from rdmcore.learning.descent import Trial
from rdmcore.learning.model_search import ModelSearch
from rdmcore.learning.moving_start import require_rest, require_rest_afresh
from rdmcore.learning.poor_fit import poor_fit

_ROUNDS_TO_SIGN = 6  # By then a model has the strongest lines, on both sides of the start.


def require_sign(search: ModelSearch, max_states: int, noise: float) -> None:
    """Refuse runs that draw energy from the start, unless it lies between other states.

    With the opposite sign of the dipole, the lowest state looks like the highest. So these runs are
    fitted with their fields reversed, and then need no state below the start.
    """
    channels = search.channels
    emitting = emitting_runs(channels, noise)
    if not emitting:
        return
    chosen = Channels([channels.recordings[index] for index in emitting])
    rival = search.of_other(chosen.with_drives([_reversed(drive) for drive in chosen.drives]))
    trial, _ = list(islice(rival.rounds(max_states), _ROUNDS_TO_SIGN))[-1]
    if trial.fit.model.energies.min() == 0:
        raise ValueError(
            f"the dipole of {names_of(emitting, len(channels.drives))} has the opposite sign: it "
            "moves against the field, which would draw energy from the start. rdmcore's dipole is "
            "−Σ r, with H = H0 − E·μ; give -dipole, or -field if the program's field has the "
            "other sign. A start in the highest state that the fields reach looks the same"
        )


def best_model(search: ModelSearch, max_states: int, budget: float, noise: float) -> Trial:
    """Return the last trial, for the whole of every run, and warn if it fits them poorly."""
    try:
        delays = _run(search, max_states, budget)
        if delays is not None and _is_convention(search.channels, delays):
            warn(
                f"{_misaligned(delays)}. The model was learned with the field moved by half a "
                "step, which is less accurate"
            )
            drives = [delayed(drive, delays[0]) for drive in search.channels.drives]
            search.restart(search.channels.with_drives(drives))
            delays = _run(search, max_states, budget)
        if delays is not None:
            raise ValueError(_misaligned(delays))
        trial = search.result()
        if objection := poor_fit(trial, search.channels, noise):
            require_rest_afresh(search, trial)
            warn(objection)
    except KeyboardInterrupt:
        if search.best is None:
            raise
        warn(
            f"learn was interrupted, and this is its best model so far, of "
            f"{search.best.fit.model.size} states; let it finish for a better one"
        )
        return search.result()
    return trial


def _run(search: ModelSearch, max_states: int, budget: float) -> RealArray | None:
    """Search to the end. Return the delays of the fields, if they turn out to be out of line."""
    test = DelayTest(search)
    for trial, residuals in search.rounds(max_states):
        if not residuals.is_white and not search.is_within(trial, NEGLIGIBLE):
            if (delays := test.after_round(trial, residuals)) is not None:
                return delays
            require_rest(search, trial)
        if search.work > budget:
            break
    return test.at_end(search.completed())


def _is_convention(channels: Channels, delays: RealArray) -> bool:
    """Programs differ by half a step in where they read a field, and that can be made up for."""
    return abs(delays[0]) == 0.5 and all(can_move(drive, delays[0]) for drive in channels.drives)


def _misaligned(delays: RealArray) -> str:
    delay = delays[np.abs(delays).argmax()]
    return misaligned(names_of(np.flatnonzero(delays == delay).tolist(), len(delays)), delay)


def _reversed(drive: Drive) -> Drive:
    kicks = np.hstack([drive.kicks[:, :1], -drive.kicks[:, 1:]])
    return replace(drive, samples=-drive.samples, kicks=kicks, array_part=None)
