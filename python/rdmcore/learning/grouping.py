"""Which samples and which combinations of channels a stage of the search fits."""

import sys
from dataclasses import replace

import numpy as np

from rdmcore.base.types import ComplexArray, IntArray, RealArray
from rdmcore.learning.channels import Channels
from rdmcore.learning.few_level import FewLevel
from rdmcore.learning.least_squares import Group, Objective
from rdmcore.learning.schedule import Schedule
from rdmcore.learning.symmetry import TIME_ODD, Symmetry

# The orbitals respect a symmetry if holding each channel to one class raises the squared misfit by
# less than this factor. Losing three quarters of the regressors alone raises it by up to 3.
_ADAPTED = 6.0
_FEWEST_STATES_TO_TELL = 3  # With two states, any channel fits one class about as badly as another.


def spread_steps(
    schedule: Schedule, last: int, count: int, random: np.random.Generator
) -> IntArray:
    """Return about `count` of the steps 0 … `last`, at least half of them while the field is on.

    One is drawn from each of equal strata, so that no frequency is aliased to another.
    """
    if count >= last:
        return np.arange(last + 1)
    driven = np.flatnonzero(schedule.kicked_impulses(last).any(axis=1)) + 1
    steps = []
    for among in (np.arange(1, last + 1), driven):
        places = (np.arange(count // 2) + random.random(count // 2)) * len(among) / (count // 2)
        steps.append(among[places.astype(np.int64)] if len(among) else among)
    return np.unique(np.concatenate([*steps, [0, last]]))


def with_groups(
    objective: Objective,
    channels: Channels,
    model: FewLevel,
    symmetry: Symmetry,
    states: ComplexArray,
    weakest: float = 0.0,
    most: int = sys.maxsize,
) -> Objective:
    """Return `objective` with the tied channels, and the principal components of the free ones.

    Args:
        weakest: Leave out a component whose size is less than this times the expected misfit.
        most: Keep at most so many components.
    """
    values = channels.at(objective.steps)
    recorded = channels.recorded[objective.runs].T.astype(np.float64)
    width = len(values)
    terms = channels.terms.count
    tied = [
        Group(term, 0, 0, np.eye(1, width, term), values[[term]], recorded[term])
        for term in np.flatnonzero(channels.recorded[:, :terms].any(axis=0)).tolist()
    ]
    free = terms + np.flatnonzero(values[terms:].any(axis=1))
    patterns, kinds = np.unique(channels.recorded[:, free].T, axis=0, return_inverse=True)

    components = []  # The size of each, its group without channels, and its row of the basis.
    for kind in range(len(patterns)):
        members = free[kinds.ravel() == kind]
        whole = Group(None, 0, 0, np.empty(0), values[members], recorded[members[0]])
        mask, labels = _classes(objective, whole, model, symmetry, states)
        for label in np.unique(labels).tolist():
            chosen = members[labels == label]
            weighted = values[chosen] * objective.weights
            vectors, sizes, _ = np.linalg.svd(weighted, full_matrices=False)
            basis = np.zeros((len(sizes), width))
            basis[:, chosen] = vectors.T
            group = Group(None, mask, label, basis, vectors.T @ values[chosen], whole.recorded)
            components.append((sizes / np.sqrt(whole.recorded.sum()), group))

    ranked = np.sort(np.concatenate([[0.0], *(sizes for sizes, _ in components)]))[::-1]
    least = max(min(weakest, ranked[0] / 2), ranked[min(most, len(ranked) - 1)])
    groups = [
        group._replace(basis=group.basis[sizes > least], targets=group.targets[sizes > least])
        for sizes, group in components
        if sizes[0] > least
    ]
    return replace(objective, groups=tied + groups)


def _classes(
    objective: Objective, whole: Group, model: FewLevel, symmetry: Symmetry, states: ComplexArray
) -> tuple[int, IntArray]:
    """Return the symmetries under which each channel is even or odd, and the class of each.

    Molecular orbitals mostly respect all of the model's symmetries, the sites of a lattice only
    time reversal, and complex orbitals none.
    """

    def misfits(mask: int) -> tuple[IntArray, RealArray]:
        labels = np.unique(np.arange(mask + 1) & mask)
        groups = [whole._replace(mask=mask, label=label) for label in labels.tolist()]
        fit = replace(objective, groups=groups).fit(model, symmetry, states)
        return labels, np.array([(each.residuals**2).sum(axis=1) for each in fit.regressions])

    if model.size >= _FEWEST_STATES_TO_TELL and symmetry.mask:
        unrestricted = misfits(0)[1].sum() + whole.targets.size
        for mask in dict.fromkeys([symmetry.mask, symmetry.mask & TIME_ODD]):
            labels, squares = misfits(mask)
            if squares.min(axis=0).sum() <= _ADAPTED * unrestricted:
                return mask, labels[squares.argmin(axis=0)]
    return 0, np.zeros(len(whole.targets), dtype=np.int64)
