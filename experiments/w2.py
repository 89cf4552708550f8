"""L2-UVP on the Wasserstein-2 benchmark, with two stages and with refinement."""

import statistics
from pathlib import Path

import numpy as np
import torch

import lot
from experiments import runs
from experiments.common import Table

_STORED_DIMENSIONS = (2, 16, 64)
# The refined map starts afresh, so the first two stages only supply a map for it to beat.
_REFINED = {"dual__max_seconds": 10, "map__max_seconds": 10, "refine__max_steps": "null"}


def pair(dim: int, out: Path) -> Path:
    """The benchmark's file, or else a new pair from the first coordinates of the next larger one.

    A convex potential stays convex when its other coordinates are held at zero.
    """
    stored = min((one for one in _STORED_DIMENSIONS if one >= dim), default=None)
    if stored is None:
        raise SystemExit(f"the largest pair has {max(_STORED_DIMENSIONS)} dimensions, not {dim}")
    larger = lot.W2BenchmarkDataModule(f"$LOT_DATA_DIR/w2/d{stored}.npz")
    if stored == dim:
        return larger.path
    with np.load(larger.path) as file:
        arrays = dict(file)
    arrays["check_x"][:, dim:] = 0
    arrays["check_tx"] = larger.true_map(torch.from_numpy(arrays["check_x"])).numpy()
    for name, array in arrays.items():
        if name in ("centers", "factors", "check_x", "check_tx"):
            arrays[name] = array[:, :dim]
        elif name == "shift" or "_Q" in name or "_W" in name:
            arrays[name] = array[:dim]
    out.mkdir(parents=True, exist_ok=True)
    np.savez(path := out / f"w2-d{dim}-from-d{stored}.npz", **arrays)
    return path


if __name__ == "__main__":
    parser = runs.parser(__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=_STORED_DIMENSIONS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--refine", action="store_true")
    arguments = parser.parse_args()
    stages = "refined" if arguments.refine else "two-stage"
    table = Table(f"{stages}, {arguments.seconds} s", ["D", "L2-UVP, mean", "By seed", "Cosine"])
    for dim in arguments.dims:
        path = pair(dim, arguments.out)
        summaries = [
            runs.fit(
                arguments.out / f"w2-{stages}-d{dim}-{arguments.seconds}s-seed{seed}",
                "w2",
                data__path=path,
                max_seconds=arguments.seconds,
                dual__max_steps="null",
                map__max_steps="null",
                seed=seed,
                **(_REFINED if arguments.refine else {"refine": "false"}),
            )
            for seed in arguments.seeds
        ]
        scores = [summary["l2_uvp"] for summary in summaries]
        cosine = statistics.mean(summary["displacement_cosine"] for summary in summaries)
        table.row(
            dim,
            statistics.mean(scores),
            ", ".join(f"{score:.3g}" for score in scores),
            f"{cosine:.4f}",
        )
