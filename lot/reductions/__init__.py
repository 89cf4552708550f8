"""Sums over all pairs of points, in bounded memory and across ranks."""

from lot.reductions.forks import make_forks_safe

make_forks_safe()
