"""Molecules and their integrals, from PySCF."""
