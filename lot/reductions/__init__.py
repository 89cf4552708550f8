"""Sums over all pairs of points, in bounded memory and across ranks."""
