"""The memory of a molecule: how well the past of Q forecasts its future."""
