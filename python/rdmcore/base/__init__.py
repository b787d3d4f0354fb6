"""Argument checks, errors, units, resources and progress: what every other room uses."""
