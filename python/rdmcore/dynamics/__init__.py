"""The full dynamics of a system, and the mean field."""
