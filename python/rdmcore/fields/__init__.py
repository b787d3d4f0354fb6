"""Pulses, potentials, tables of samples, and the drive that they give on a time grid."""
