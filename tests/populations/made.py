"""Batches of known types, and the scores that only a test may work out from those."""

import numpy as np
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

DIM = 8
CENTRES = 3 * np.random.default_rng(5).normal(size=(5, DIM))


def batch(counts, seed, *, shift=1.0, own=0.3):
    """Rows with a common shift and one for each type, their types, and the rows without either."""
    rng, types = np.random.default_rng(seed), np.repeat(np.arange(len(counts)), counts)
    types = rng.permutation(types)
    clean = CENTRES[types] + rng.normal(size=(len(types), DIM))
    effects = shift * rng.normal(size=DIM) + own * rng.normal(size=CENTRES.shape)
    return clean + effects[types], types, clean


def reference(counts, seed=99):
    return batch(counts, seed, shift=0, own=0)[:2]


def kept(points, types, target, target_types):
    return KNeighborsClassifier(5).fit(target, target_types).score(points, types)


def mixing(points, other):
    """The share of a row's neighbours that are the other's, over its due."""
    pooled = NearestNeighbors(n_neighbors=15).fit(np.vstack([points, other]))
    theirs = pooled.kneighbors()[1][: len(points)] >= len(points)
    return theirs.mean() * (len(points) + len(other)) / len(other)


def error(points, clean):
    """In deviations of a type, for each column."""
    return np.sqrt(np.square(points - clean).mean())


def apart(counts, seed, *, gap, dim):
    """Types of unit deviation whose centres are all `gap` apart, on axes of no special column."""
    rng, types = np.random.default_rng(seed), np.repeat(np.arange(len(counts)), counts)
    axes = np.linalg.qr(np.random.default_rng(7).normal(size=(dim, len(counts))))[0].T
    return gap / 2**0.5 * axes[types] + rng.normal(size=(len(types), dim)), types
