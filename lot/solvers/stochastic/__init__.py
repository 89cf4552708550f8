"""Solvers that work on random batches, and so serve continuous measures too."""
