"""L2-UVP on the Wasserstein-2 benchmark, with two stages and with refinement."""

import statistics

from experiments import runs
from experiments.common import Table

if __name__ == "__main__":
    parser = runs.parser(__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 16, 64])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--refine", action="store_true")
    arguments = parser.parse_args()
    stages = "refined" if arguments.refine else "two-stage"
    table = Table(f"{stages}, {arguments.seconds} s", ["D", "L2-UVP, mean", "By seed", "Cosine"])
    for dim in arguments.dims:
        summaries = [
            runs.fit(
                arguments.out / f"w2-{stages}-d{dim}-{arguments.seconds}s-seed{seed}",
                "w2",
                data__path=f"$LOT_DATA_DIR/w2/d{dim}.npz",
                max_seconds=arguments.seconds,
                dual__max_steps="null",
                map__max_steps="null",
                refine="auto" if arguments.refine else "false",
                seed=seed,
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
