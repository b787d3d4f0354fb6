"""Which earlier steps a prediction uses."""

from typing import NamedTuple

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import IntArray


class Layout(NamedTuple):
    """Step t is predicted from t − lead, t − lead − stride, …: `blocks` = ℓ + 1 steps in all."""

    blocks: int
    stride: int
    lead: int

    @property
    def span(self) -> int:
        """The oldest lag, which is also the length of the shortest history."""
        return self.lead + (self.blocks - 1) * self.stride

    @property
    def lags(self) -> IntArray:
        """The lags in steps, newest first."""
        return self.lead + self.stride * np.arange(self.blocks)

    @property
    def aligned(self) -> bool:
        """Whether every lag is a multiple of the stride, which gives independent recursions."""
        return self.lead == self.stride

    def __str__(self) -> str:
        return f"delay={self.blocks - 1} and stride={self.stride}"


def checked_layout(delay: object, stride: object, lags: str) -> Layout:
    """Validate ℓ, k and the name of a layout. No stride means 1."""
    blocks = checks.integer("delay", delay, minimum=0) + 1
    spacing = 1 if stride is None else checks.integer("stride", stride, minimum=1)
    if checks.choice("lags", lags, ("aligned", "paper")) == "aligned":
        return Layout(blocks, spacing, spacing)
    return Layout(blocks, spacing if blocks > 1 else 1, 1)  # One block has no stride.


def checked_r_tol(r_tol: float) -> float:
    """Validate the share of the largest singular value below which the others are dropped."""
    if not 0 <= checks.real("r_tol", r_tol) < 1:
        raise ValueError(f"r_tol must be at least 0 and below 1, got {r_tol}")
    return float(r_tol)


def first_computed_step(layout: Layout, steps: int, history_length: int | None) -> int:
    """Return where a run starts, if its history holds a window and leaves a step to compute."""
    if history_length is not None and history_length < layout.span:
        raise ValueError(
            f"history must have at least {layout.span} entries for {layout}, got {history_length}"
        )
    if history_length is not None and history_length > steps:
        raise ValueError(
            "steps counts from time 0, history included, so it must be at least the history's "
            f"length of {history_length}, got {steps}"
        )
    if layout.span > steps:
        raise ValueError(
            f"the window must fit in the run: {layout} need steps of at least {layout.span}, "
            f"got {steps}"
        )
    return layout.span if history_length is None else history_length
