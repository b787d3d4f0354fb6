"""Many runs at the points of a grid: sweeps, memory curves and training sets."""
