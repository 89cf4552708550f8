"""From a problem to its potentials, in plain torch, and how converged those are."""
