"""What a map learns if the shares are free: a smooth correction of every row, shared or not."""

from dataclasses import replace

import torch

from lot.couplings.sparse import SparseCoupling
from lot.geometry.costs import SquaredEuclidean
from lot.populations.matching import PopulationMatching
from lot.problems.problem import Problem
from lot.solvers.solution import Solution


def paired_with_corrections(problem: Problem) -> Solution:
    """The plan that sends each row of the source to its corrected place.

    The problem's own plan gives a population that the target lacks no place to go.
    """
    source, target = problem.as_given.clouds
    field = PopulationMatching().between(source, target).field
    corrected = source.with_points(field(source.points).reshape(-1, *source.shape))
    kernel = replace(problem.kernel, cost=SquaredEuclidean())
    rows = torch.arange(len(source), device=source.device)
    paired = Problem(source, corrected, kernel, problem.spread)
    masses = source.weights.contiguous()
    return Solution(SparseCoupling(paired, rows=rows, columns=rows, masses=masses, v=0 * masses))
