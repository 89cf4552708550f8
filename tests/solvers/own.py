"""Solvers as a user would write them, for tests in which they must be importable."""

import ot

import lot


class Simplex(lot.Solver):
    """POT's exact solver, whose plan has the sparse form."""

    def solve(self, problem, init=None, budget=lot.Budget()):  # noqa: B008
        a, b = (cloud.weights.contiguous().numpy() for cloud in problem.clouds)
        costs = problem.cost_matrix().clamp_max(1e6).numpy()
        matrix, log = ot.emd(a, b, costs, log=True)
        rows, columns = matrix.nonzero()
        return lot.Solution.from_entries(
            problem, rows=rows, columns=columns, masses=matrix[rows, columns], v=log["v"]
        )


class Lazy(lot.Solver):
    """Does no work, and claims that it has converged."""

    def solve(self, problem, init=None, budget=lot.Budget()):  # noqa: B008
        n, m = problem.shape
        solution = lot.Solution.from_potentials(problem, [0.0] * n, [0.0] * m)
        solution.outcome = lot.Outcome.TOLERANCE
        return solution
