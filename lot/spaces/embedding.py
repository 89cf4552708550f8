"""A few coordinates for each row, whose products give a table's distances."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.components import principal_axes
from lot.geometry.randomness import stream
from lot.spaces.geometries import Geometry, Sample

#: The columns that come before the axes: 1, and the row's mean distance.
ONE, MEAN_DISTANCE, FIRST_AXIS = 0, 1, 2


class Embedding(NamedTuple):
    """The distances `coordinates @ form @ coordinates.T`, with mean 0 and variance 1.

    Attributes:
        coordinates: (n, k), in float64. The axes are in order of their variance.
        form: (k, k), symmetric.
        order: The rows, in an order that is the same for any copy of the table.
    """

    coordinates: Tensor
    form: Tensor
    order: Tensor


@dataclass(frozen=True, kw_only=True)
class Embedder:
    """Classical scaling of some landmarks, extended to all rows by Nystroem's method.

    Attributes:
        axes: A cost depends on an axis by the square of its variance, so few are needed.
        faintest: An axis with less than this share of the first one's variance is rounding.
        block: The rows whose distances are held at a time.
    """

    axes: int = 32
    faintest: float = 1e-7
    block: int = 1024

    def embed(self, geometry: Geometry, weights: Tensor, owner: str, *, offset: float) -> Embedding:
        """`offset`, in [0, 1), chooses the landmarks."""
        order = geometry.remoteness().argsort(stable=True)
        landmarks = Sample.along(order, weights, count=geometry.max_landmarks, offset=offset)
        distances, shares = geometry.to_landmarks(landmarks), landmarks.weights
        among = distances(landmarks.rows)
        if not among.isfinite().all():
            raise ValueError(f"the distances between the rows of {owner} are not all finite")
        among = (among + among.T) / 2
        means, unit = among @ shares, float(among.abs().max()) or 1.0
        level = float(means @ shares)
        products = (means[:, None] + means - level - among) / unit
        variances, axes = self._leading(products, shares)
        if not len(variances):
            raise ValueError(f"all rows of {owner} are alike, so they have no distances to match")

        extension = axes * variances.sign() / variances.abs().sqrt()
        parts = []
        for rows in torch.arange(len(weights)).split(self.block):
            found = distances(rows)
            own = (found @ shares)[:, None]
            # The axes sum to zero, so a term in the row alone does not reach them.
            placed = (means - found) @ extension
            parts.append(torch.cat([torch.ones_like(own), own / unit, placed / unit], 1))
        coordinates = torch.cat(parts)
        swap = torch.tensor([[0.0, 1.0], [1.0, 0.0]], dtype=torch.float64)
        form = torch.block_diag(swap, torch.diag(-variances.sign()))
        if geometry.is_centred:
            coordinates[:, MEAN_DISTANCE] = 0
            coordinates[:, FIRST_AXIS:] -= weights @ coordinates[:, FIRST_AXIS:]
        return Embedding(_standardized(coordinates, form, weights), form, order)

    def _leading(self, products: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted matrix's largest eigenvalues, and its eigenvectors times the weights."""
        roots = shares.sqrt()[:, None]
        weighted = roots * products * roots.T
        if 4 * self.axes < len(products):
            basis = principal_axes(weighted, self.axes, stream("embedding"))
            variances, vectors = torch.linalg.eigh(basis.T @ weighted @ basis)
            vectors = basis @ vectors
        else:
            variances, vectors = torch.linalg.eigh(weighted)
        sizes, order = variances.abs().sort(descending=True)
        kept = order[sizes > max(self.faintest * float(sizes[0]), 1e-14)][: self.axes]
        return variances[kept], roots * vectors[:, kept]


def _standardized(coordinates: Tensor, form: Tensor, weights: Tensor) -> Tensor:
    """Each axis also gets the sign of its skew, so that two copies agree."""
    mean = weights @ coordinates
    coordinates[:, MEAN_DISTANCE] -= mean @ form @ mean / 2
    products = (coordinates.T * weights) @ coordinates @ form
    deviation = (products * products.T).sum().sqrt()
    coordinates[:, MEAN_DISTANCE] /= deviation
    axes = coordinates[:, FIRST_AXIS:]
    axes *= torch.where(weights @ axes**3 < 0, -1, 1) / deviation.sqrt()
    return coordinates
