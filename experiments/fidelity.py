"""The default map against the affine one, on held-out points of real data, in both directions."""

import argparse
import itertools
from collections.abc import Iterator

import numpy as np
import ot
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import load_sample_images
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

import lot
from experiments.common import Table
from lot.io.formats import expand

_HELD_OUT = 2000


def judge(mapped: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Variance, local spread, energy distance and classifier, by none of lot's code."""

    def spacing(points: np.ndarray) -> float:
        return np.median(NearestNeighbors(n_neighbors=10).fit(points).kneighbors()[0][:, -1])

    both, side = np.vstack([mapped, target]), np.arange(2).repeat(len(target))
    energy = cdist(mapped, target).mean() - (pdist(mapped).mean() + pdist(target).mean()) / 2
    told = cross_val_score(KNeighborsClassifier(5), both, side, cv=5).mean()
    return np.array([mapped.var(0).sum(), spacing(mapped), energy, told])


def pairs(kind: str) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    sides: dict[str, np.ndarray] = {}
    if kind == "colours":
        photos = (image.reshape(-1, 3) / 255 for image in load_sample_images().images)
        sides = dict(zip(("Temple", "Flower"), photos, strict=True))
    elif kind == "cells":
        sides = {
            f"Day {n}": np.load(expand(f"$LOT_DATA_DIR/cells/day{n}.npy")) for n in (2, 3, 4, 7)
        }
    else:
        files = (f"$LOT_DATA_DIR/cytometry/{lab}.csv" for lab in ("stanford", "yale"))
        clouds = lot.FileDataModule(next(files), next(files)).measures
        sides = dict(
            zip(("Stanford", "Yale"), (one.reference.points.numpy() for one in clouds), strict=True)
        )
    for first, second in itertools.combinations(sides, 2):
        yield first, second, sides[first], sides[second]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="+", choices=["cytometry", "cells", "colours"])
    parser.add_argument("--seed", type=int, default=1, help="chooses the held-out points")
    arguments = parser.parse_args()
    columns = ["Variance", "Local spread", "Excess energy distance", "Classifier"]
    table = Table(
        "lot / affine, against held-out target points", ["From", "To", *columns, "Debiased"]
    )
    for *names, source, target in itertools.chain(*map(pairs, arguments.kinds)):
        rng = np.random.default_rng(arguments.seed)
        held, kept = zip(
            *(np.split(rng.permutation(s), [_HELD_OUT]) for s in (source, target)), strict=True
        )
        transport = lot.fit(kept[0], kept[1], inverse=True)
        for start, apply in enumerate((transport.__call__, transport.inverse)):
            x, y, y_held = held[start], kept[1 - start], held[1 - start]
            affine = ot.da.LinearTransport().fit(Xs=kept[start], Xt=y).transform(Xs=x)
            ours, theirs, floor = (judge(one, y_held) for one in (apply(x), affine, y[:_HELD_OUT]))
            truth = np.array([y.var(0).sum(), (floor[1] + judge(y_held, y_held)[1]) / 2])
            ratios = (
                f"{a:.2f} / {b:.2f}"
                for a, b in zip(ours[:2] / truth, theirs[:2] / truth, strict=True)
            )
            excess = f"{(ours[2] - floor[2]) / (theirs[2] - floor[2]):.2f} of the affine map's"
            told = f"{ours[3]:.2f} / {theirs[3]:.2f}"
            table.row(names[start], names[1 - start], *ratios, excess, told, transport.debiased)


if __name__ == "__main__":
    main()
