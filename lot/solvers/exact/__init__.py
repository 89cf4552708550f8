"""The plan with no regularization, by a linear program on the few pairs that matter."""
