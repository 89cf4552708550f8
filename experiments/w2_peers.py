"""lot.fit on finite samples of the Wasserstein-2 benchmark, against other out-of-sample maps."""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import lot
from experiments.common import Table, timed
from lot.geometry.gaussian import conditional_mean_matrix
from lot.geometry.randomness import stream
from lot.metrics.map_error import L2UVP

Map = Callable[[Tensor], Any]
# Dense solvers get this many points; MappingTransport's kernel system grows as the cube.
_DENSE_POINTS, _KERNEL_POINTS = 5000, 1000


def affine(x: Tensor, y: Tensor) -> Map:
    matrix = conditional_mean_matrix(x.T.double().cov(), y.T.double().cov(), 1e-9).float()
    return lambda points: (points - x.mean(0)) @ matrix + y.mean(0)


def pot_sinkhorn(x: Tensor, y: Tensor, epsilon: float) -> Map:
    import ot

    x, y = x[:_DENSE_POINTS], y[:_DENSE_POINTS]
    model = ot.da.SinkhornTransport(epsilon, max_iter=100, tol=0.02 / len(y) ** 0.5).fit(Xs=x, Xt=y)
    return lambda points: model.transform(Xs=points)


def pot_mapping(x: Tensor, y: Tensor, width: float) -> Map:
    import ot

    model = ot.da.MappingTransport(
        mu=1, eta=1e-3, kernel="gaussian", sigma=width, bias=True, max_iter=5, max_inner_iter=3
    )
    model.fit(Xs=x[:_KERNEL_POINTS].double().numpy(), Xt=y[:_KERNEL_POINTS].double().numpy())
    return lambda points: model.transform(Xs=points.double().numpy())


def ott_entropic(x: Tensor, y: Tensor, epsilon: float | None) -> Map:
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    geometry = PointCloud(
        *(jax.numpy.asarray(side[:_DENSE_POINTS].numpy()) for side in (x, y)), epsilon=epsilon
    )
    potentials = linear.solve(
        geometry, threshold=0.02, max_iterations=100, inner_iterations=5
    ).to_dual_potentials()
    return lambda points: np.concatenate(
        [potentials.transport(part.numpy()) for part in points.split(512)]
    )


def ott_expectile(x: Tensor, y: Tensor, seconds: float) -> Map:
    """Its default networks, on a cosine schedule that fits the time; compilation is free."""
    import optax
    from ott.neural.methods.expectile_neural_dual import ExpectileNeuralDual

    def batches(points: Tensor, side: int) -> Iterator[np.ndarray]:
        return (
            points[torch.randint(len(points), (256,), generator=stream(side, step))].numpy()
            for step in itertools.count()
        )

    def train(steps: int, callback: Any = None) -> Any:
        adam = optax.adam(optax.cosine_decay_schedule(1e-3, steps, 1e-2), b1=0.9, b2=0.9)
        solver = ExpectileNeuralDual(
            x.shape[1],
            optimizer_f=adam,
            optimizer_g=adam,
            expectile=0.98,
            expectile_loss_coef=0.5,
            num_train_iters=steps,
            valid_freq=1 << 30,
        )
        return solver(batches(x, 0), batches(y, 1), batches(x, 2), batches(y, 3), callback)

    moments = []

    def clock(step: int, potentials: Any) -> None:
        if step in (50, 249):
            potentials.transport(x[:1].numpy()).block_until_ready()
        moments.append(time.perf_counter())

    train(250, clock)
    potentials = train(int(seconds * 190 / (moments[245] - moments[55])))
    return lambda points: np.array(potentials.transport(points.numpy()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 16, 64])
    parser.add_argument("--counts", type=int, nargs="+", default=[2000, 50_000])
    parser.add_argument("--draws", type=int, nargs="+", default=[0], help="seeds of the samples")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument("--seconds", type=float, default=60, help="for ExpectileNeuralDual")
    parser.add_argument(
        "--expectile", action="store_true", help="also run OTT-JAX's ExpectileNeuralDual"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    columns = ["D", "Points", "Draw", "lot.fit", "Seconds", "Refined", "Affine"]
    columns += ["POT Sinkhorn", "POT Mapping", "OTT entropic"] * (not arguments.alone)
    table = Table("L2-UVP on new points", columns + ["OTT expectile"] * arguments.expectile)
    for dim, count, draw in itertools.product(arguments.dims, arguments.counts, arguments.draws):
        data = lot.W2BenchmarkDataModule(f"$LOT_DATA_DIR/w2/d{dim}.npz")
        x, y = (
            measure.sample(count, stream("train", 2 * draw + side))
            for side, measure in enumerate(data.measures)
        )
        fresh = data.measures[0].sample(4096, stream("test"))

        def uvp(mapping: Map, points: Tensor = fresh, data: Any = data) -> float:
            return float(
                L2UVP()(torch.as_tensor(mapping(points)), data.true_map(points)).nan_to_num(1e9)
            )

        seconds, ours = timed(partial(lot.fit, x, y))
        peers: list[Any] = [uvp(affine(x, y))]
        if not arguments.alone:
            # Each peer's first setting is its default; the best is picked by the true map.
            epsilons = [ours.plan.problem.spread * share for share in (0.01, 0.04)]
            trials = [
                [uvp(pot_sinkhorn(x, y, epsilon)) for epsilon in (1.0, *epsilons)],
                [uvp(pot_mapping(x, y, width)) for width in (1.0, 1.5 * dim**0.5)],
                [uvp(ott_entropic(x, y, epsilon)) for epsilon in (None, *epsilons)],
            ]
            peers += [f"{scores[0]:.3g} / {min(scores):.3g}" for scores in trials]
        if arguments.expectile:
            peers.append(uvp(ott_expectile(x, y, arguments.seconds)))
        table.row(dim, f"{count:,}", draw, uvp(ours), seconds, ours.refined, *peers)


if __name__ == "__main__":
    main()
