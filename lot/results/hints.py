"""Whether the shared columns and the labels of a matching could do their job."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.geometry.classes import without_class
from lot.geometry.measures import PointCloud
from lot.geometry.names import listed
from lot.problems.correspondences import centroids_of, class_numbers
from lot.problems.quadratic import QuadraticProblem
from lot.spaces.embedding import FIRST_AXIS


@dataclass(frozen=True, kw_only=True)
class HintCheck:
    """Advice on what a user added to two tables.

    Attributes:
        max_width_ratio: A shared column that is wider on one side by more is in other units.
        astray: A class whose image is so many times further from its own centroid in the target as
            from another's has gone astray.
        near: Unless it is within this many radii of its own.
    """

    max_width_ratio: float = 4.0
    astray: float = 2.0
    near: float = 0.5

    def shared_advice(self, shared: tuple[Tensor, Tensor]) -> list[str]:
        if not shared[0].numel():
            return []
        first, second = (table.std(0, correction=0) for table in shared)
        ratios = torch.maximum(first / second, second / first).nan_to_num(1.0, posinf=1.0)
        if (ratio := float(ratios.max())) <= self.max_width_ratio:
            return []
        found = f"the shared column {int(ratios.argmax())} (counted from 0) is {ratio:.2g} times"
        return [f"{found} as wide on one side as on the other: put both in the same units"]

    def label_advice(
        self, problem: QuadraticProblem, coupling: Coupling, clouds: tuple[PointCloud, PointCloud]
    ) -> list[str]:
        labels = clouds[0].labels
        assert labels is not None
        classes, target = np.unique(labels[~without_class(labels)]), problem.target
        values = target.coordinates.to(coupling.problem.target.device)
        partners = coupling.conditional_means(values).cpu()
        spaces = (replace(problem.source, coordinates=partners), target)
        images, centroids = (
            centroids_of(space, numbers, len(classes))[:, FIRST_AXIS:]
            for space, numbers in zip(spaces, class_numbers(*clouds), strict=True)
        )
        gaps = (images[:, None] - centroids).norm(dim=2) / target.variances[
            FIRST_AXIS:
        ].sum().sqrt()
        limit = (self.astray * gaps.nan_to_num(torch.inf).amin(1)).clamp_min(self.near)
        if not len(astray := classes[(gaps.diagonal() > limit).numpy()]):
            return []
        found = (
            f"the distances lead the rows labelled {listed(astray.tolist())} away from their class"
        )
        return [f"{found}: check the labels, give penalties, or enforce them as groups"]
