"""Any partially observed linear system: z(t + 1) = A(t) z(t), y(t) = R z(t)."""

from rdmcore.linear.continuous_time import propagate_continuous
from rdmcore.linear.delay_scheme import LinearPropagation, propagate
from rdmcore.linear.mori_zwanzig import MoriZwanzig, mori_zwanzig
from rdmcore.linear.window_kernels import (
    kernel_dataset,
    memory_kernel,
    rank_profile,
    schur_criterion,
)

__all__ = [
    "LinearPropagation",
    "MoriZwanzig",
    "kernel_dataset",
    "memory_kernel",
    "mori_zwanzig",
    "propagate",
    "propagate_continuous",
    "rank_profile",
    "schur_criterion",
]
