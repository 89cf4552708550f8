"""A posed problem's solve from start to end, outside any Trainer."""

import torch

from lot.solvers.base import run_solver
from lot.solvers.budget import Budget
from lot.solvers.labels.inference import LabelInference
from lot.solvers.options import Options
from lot.solvers.posing import Posed
from lot.solvers.solution import Solution
from lot.solvers.start import Start


def solve_posed(
    posed: Posed, options: Options, budget: Budget, *, start: Start | None, device: torch.device
) -> Solution:
    problem = posed.problem.to(device)
    if options.use_labels:
        inference = LabelInference()
        scores = inference.target_scores(problem, budget.seed, use_known=options.use_target_labels)
        problem = inference.labelled(problem, scores, weight=options.wrong_class_cost)
    return run_solver(posed.solver, problem, start, budget)
