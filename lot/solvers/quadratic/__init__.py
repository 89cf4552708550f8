"""Gromov-Wasserstein transport: a search among many starts, then rounds of a linear solver."""
