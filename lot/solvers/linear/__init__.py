"""Solvers that work on all points of two clouds, and the wrappers that any of them can take."""
