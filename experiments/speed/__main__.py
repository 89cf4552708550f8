"""Runs the speed benchmarks, and prints their tables."""

import argparse

import torch

from experiments.speed import (
    cliffs,
    curves,
    dimensions,
    exact,
    figure,
    fit,
    large,
    loss,
    million,
    questions,
    reduction,
    release,
    small,
    step,
)

BENCHMARKS = {
    "kernel": reduction.run_kernel,
    "reduction": reduction.run,
    "dimensions": dimensions.run,
    "million": million.run,
    "curves": curves.run,
    "exact": small.run_exact,
    "emd": exact.run,
    "emd_small": exact.run_small,
    "emd_large": exact.run_large,
    "cliffs": cliffs.run,
    "fit": fit.run,
    "cave": large.run_cave,
    "small": small.run,
    "restart": small.run_restart,
    "colour": large.run_colour,
    "step": step.run,
    "loss": loss.run,
    "questions": questions.run,
    "growth": large.run_growth,
    "figure": figure.run,
}

if __name__ == "__main__":
    choices = {**BENCHMARKS, "tune": large.tune, "release": release.run}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(choices)}; by default all but the last two"
    )
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(choices):
        parser.error(f"unknown benchmark {unknown.pop()}")
    print(f"torch {torch.__version__}, {arguments.device}, {torch.get_num_threads()} threads")
    for name in arguments.names or BENCHMARKS:
        choices[name](arguments.device)
