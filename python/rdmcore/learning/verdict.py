"""What a fit shows to be wrong: a sign, or that no linear quantum system explains the data."""

import numpy as np

from rdmcore.learning.channels import Channels
from rdmcore.learning.consistency import names_of
from rdmcore.learning.descent import Trial
from rdmcore.learning.recording import Recording
from rdmcore.learning.residuals import Residuals

# Shares of a run's signal. The effective models of benchmarks/learning.py stay far below the first.
_POOR = 1e-2
_POOR_FOR_A_MEAN_FIELD = 1e-5
_NOISE_MARGIN = 3.0
# A mean field keeps its occupations. Where Q moves by `_STRONG`, correlation would change them by
# far more than `_FROZEN` of that.
_STRONG = 0.05
_FROZEN = 1e-4
# A model's false lines are weaker than its true ones by about its misfit. This allows far more.
_FALSE_LINE_PER_MISFIT = 100.0
_FALSE_LINE_BOUNDS = (1e-8, 1e-2)


def require_sign(trial: Trial, emitting: list[int], misfit: float, is_poor: bool) -> None:
    """Refuse runs that emit, unless the model explains them by a start between other states.

    With the opposite sign of the dipole, the lowest state looks like the highest.
    """
    if not emitting:
        return
    model = trial.fit.model
    strengths = (np.abs(model.couplings[:, 0]) ** 2).sum(axis=0)
    above, below = strengths @ (model.energies > 0), strengths @ (model.energies < 0)
    false_share = np.clip(_FALSE_LINE_PER_MISFIT * misfit, *_FALSE_LINE_BOUNDS)
    if is_poor or min(above, below) <= false_share * max(above, below):
        raise ValueError(
            f"the dipole of {names_of(emitting, len(trial.misfits))} has the opposite sign: it "
            "moves against the field, which would draw energy from the start. rdmcore's dipole is "
            "−Σ r, with H = H0 − E·μ; give -dipole, or -field if the program's field has the "
            "other sign"
        )


def poor_fit(trial: Trial, residuals: Residuals, channels: Channels, noise: float) -> str:
    """Return a warning if the misfit is large, and neither noise nor a few weak states. Else ""."""
    if residuals.is_white:
        return ""
    shares = np.where(trial.misfits > _NOISE_MARGIN * noise, trial.misfits / channels.sizes, 0)
    is_mean_field = np.array([_is_strong_mean_field(run) for run in channels.recordings])
    poor = np.flatnonzero(shares > np.where(is_mean_field, _POOR_FOR_A_MEAN_FIELD, _POOR))
    if len(poor) == 0:
        return ""
    text = (
        f"no linear quantum system of up to {trial.fit.model.size} states fits "
        f"{names_of(poor.tolist(), len(shares))}: the misfit is {shares[poor].max():.1e} of the "
        "signal. "
    )
    if is_mean_field[poor].any():
        return text + (
            "Q keeps its occupations, as under TDHF or TDDFT, which are nonlinear in a strong "
            "field; learn from weak fields, and predict only weak ones"
        )
    return text + (
        "TDHF and TDDFT are nonlinear in a strong field, and absorbers and damping are not "
        "unitary. If the data are none of these, check that all runs start in one stationary state "
        "and use atomic units, then add weaker fields, or raise max_states"
    )


def _is_strong_mean_field(run: Recording) -> bool:
    if run.rdm is None:
        return False
    matrices = run.rdm[:: max(1, run.steps // 50)]
    change = np.abs(matrices - matrices[0]).max()
    return bool(
        change > _STRONG and np.ptp(np.linalg.eigvalsh(matrices), axis=0).max() < _FROZEN * change
    )
