"""Saying so when no linear quantum system explains the recordings."""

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


def poor_fit(trial: Trial, channels: Channels, noise: float) -> str:
    """Return a warning if the misfit is large, and neither noise nor a few weak states. Else ""."""
    if Residuals.of(*trial, channels).is_white:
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
        "Data with large or rounding errors need noise=. Check that all runs start in one pure, "
        "stationary state, use atomic units, and have their fields in line with their rows. TDHF "
        "and TDDFT are nonlinear in a strong field, and absorbers and damping are not unitary. If "
        "it is none of these, add weaker fields or probe_fields, or raise max_states"
    )


def _is_strong_mean_field(run: Recording) -> bool:
    if run.rdm is None:
        return False
    matrices = run.rdm[:: max(1, run.steps // 50)]
    change = np.abs(matrices - matrices[0]).max()
    return bool(
        change > _STRONG and np.ptp(np.linalg.eigvalsh(matrices), axis=0).max() < _FROZEN * change
    )
