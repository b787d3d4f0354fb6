"""The plots that `rdmcore.plot` exports."""
