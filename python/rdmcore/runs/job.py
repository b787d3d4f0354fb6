"""The former name of `plan`."""

from rdmcore.runs.plan import prepare  # RENAMED

__all__ = ["prepare"]
