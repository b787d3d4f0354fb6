"""Options, results, `propagate`, streaming and checkpoints."""
