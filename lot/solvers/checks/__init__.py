"""Whether a problem has a plan, and how good a plan is."""
