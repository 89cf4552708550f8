"""The forms in which a plan is held: two potentials, or a list of entries."""
