"""Other ways to learn a driven series. Each is tuned on held-out runs, and then runs freely.

A run is a pair: the field `(steps,)`, and the changes of Q's real entries `(steps + 1, entries)`.
They need `pip install pydmd dmdlab mini-pole`.
"""

import itertools
import warnings

import numpy as np

HELD_OUT = 2


def windows(values, length):
    """Return the last `length` rows at each time, newest first. Before time 0 they are 0."""
    padded = np.pad(values, ((length - 1, 0), (0, 0)))
    return np.hstack([padded[length - 1 - lag :][: len(values)] for lag in range(length)])


def freely(step, field, width, length):
    """Apply `step(window, field's window)` again and again, from rest."""
    values = np.zeros((len(field) + 1, width))
    window = np.zeros(width * length)
    with np.errstate(all="ignore"):
        for index, strengths in enumerate(windows(field[:, None], length)):
            values[index + 1] = step(window, strengths)[:width]
            window = np.concatenate([values[index + 1], window[:-width]])
    return values


def regression(runs, length, ridge):
    """The next Q from earlier Q, the field, and their products."""

    def features(window, strengths):
        return np.concatenate([window, strengths, strengths[..., :1] * window], axis=-1)

    rows = np.vstack(
        [features(windows(q[:-1], length), windows(f[:, None], length)) for f, q in runs]
    )
    left, sizes, right = np.linalg.svd(rows, full_matrices=False)
    targets = np.vstack([q[1:] for _, q in runs])
    weights = (right.T * sizes / (sizes**2 + ridge * sizes[0] ** 2)) @ (left.T @ targets)
    return lambda window, strengths: features(window, strengths) @ weights


def pairs(runs, length):
    """Return as columns each window, the next one, and the window of the field between them."""
    before = np.vstack([windows(q, length)[:-1] for _, q in runs])
    after = np.vstack([windows(q, length)[1:] for _, q in runs])
    return before.T, after.T, np.vstack([windows(f[:, None], length) for f, _ in runs]).T


def dmd_with_control(runs, length, cut):
    """PyDMD's DMDc on Hankel windows. Its operator is fitted to the pairs of all runs at once."""
    from pydmd.dmdc import DMDBUnknownOperator

    before, after, control = pairs(runs, length)
    sizes = np.linalg.svd(np.vstack([before, control]), compute_uv=False)
    rank = int((sizes > cut * sizes[0]).sum())
    operator = DMDBUnknownOperator(svd_rank=rank, svd_rank_omega=rank, tlsq_rank=0)
    basis, gain = operator.compute_operator(before, after, control)
    matrix = basis @ operator.as_numpy_array @ basis.T
    return lambda window, strengths: matrix @ window + gain @ strengths


def bilinear_dmd(runs, length, cut):
    """dmdlab's bilinear DMD with control, on Hankel windows."""
    from dmdlab import biDMDc

    before, after, control = pairs(runs, length)
    fitted = biDMDc(after, before, control[:1], np.arange(before.shape[1]), threshold=cut)

    def step(window, strengths):
        return fitted.A @ window + strengths[0] * (fitted.B @ window + fitted.D[:, 0])

    return step


PEERS = {
    "regression": (regression, (10,), 10.0 ** -np.arange(6, 21, 2)),
    "PyDMD": (dmd_with_control, (1, 4, 10, 20), 10.0 ** -np.arange(1, 9)),
    "dmdlab": (bilinear_dmd, (1, 4, 10), 10.0 ** -np.arange(1, 9)),
}


def tuned(name, runs):
    """Return a peer's prediction for any field, with the settings that held-out runs choose."""
    learn, lengths, cuts = PEERS[name]
    width = runs[0][1].shape[1]
    held = list(range(len(runs)))[1 :: len(runs) // HELD_OUT][:HELD_OUT]
    rest = [run for index, run in enumerate(runs) if index not in held]

    def error(setting):
        step = learn(rest, *setting)
        misses = [freely(step, runs[i][0], width, setting[0]) - runs[i][1] for i in held]
        return np.nan_to_num(np.abs(misses).mean(axis=2).max(), nan=np.inf)

    best = min(itertools.product(lengths, cuts), key=error)
    step = learn(runs, *best)
    return lambda field: freely(step, field, width, best[0])


def esprit_misses(known, later):
    """Return the largest error of mini-pole's continuation of a free signal, for each order."""
    from mini_pole import ESPRIT

    steps = len(known) + np.arange(len(later))
    misses = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of each time beyond the known ones.
        for order in range(4, 31):
            continued = ESPRIT(known, 0, len(known) - 1, M=order).get_value(steps).real.ravel()
            misses.append(np.abs(continued - later).max())
    return np.nan_to_num(misses, nan=np.inf)
