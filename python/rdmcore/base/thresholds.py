"""Thresholds that several rooms share. Any other stands in its own file, with its reason."""

# A few units in the last place of a number of order one. Below it, a weight or a term is zero.
ROUNDING = 1e-15

# B's entries are of order one, and those that symmetry forbids come out of an eigensolver below
# this. So does a forbidden coupling, as a share of the largest.
NO_COUPLING = 1e-12

# By how much a user's array may miss its norm, trace or symmetry. Single precision passes.
INPUT_ROUNDING = 1e-6

# A floor under a norm that may be zero, so that a division by it or its logarithm stays finite.
TINY = 1e-300

# A field with less than this share along an axis is not meant to lie along it.
SLIGHT_TILT = 1e-3
