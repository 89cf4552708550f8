"""Predict blood stem cells on day 3 from those on days 2 and 4, and draw their paths.

The data are those of Open Problems (NeurIPS 2022), under $LOT_DATA_DIR/cells. Without them, the
days are scikit-learn's digits as they slide to the right.
"""

import os
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import lot

folder = Path(os.environ.get("LOT_DATA_DIR", "data")) / "cells"
step = 8 if "--small" in sys.argv else 1
if folder.is_dir():
    before, middle, after = (np.load(folder / f"day{day}.npy")[::step] for day in (2, 3, 4))
else:
    before, middle, after = (
        ndimage.shift(load_digits().images[day::3], (0, 0, day / 2), order=1).reshape(-1, 64)
        for day in range(3)
    )

plan = lot.solve(before, after)
predicted = plan.interpolate(0.5, len(middle), seed=0, debias=True)
starts, ends = plan.sample(40, seed=0)

clouds = {"Before": before, "Predicted": predicted, "After": after}
own = cdist(middle, middle).mean()
errors = {
    name: cdist(cloud, middle).mean() - (cdist(cloud, cloud).mean() + own) / 2
    for name, cloud in clouds.items()
}
print("Energy distance to the day left out:", {k: round(float(v), 2) for k, v in errors.items()})

figure = Figure(figsize=(13, 4.2), layout="constrained")
plane = PCA(2).fit(np.concatenate([before, after])).transform
panels = figure.subplots(1, 3, sharex=True, sharey=True, subplot_kw={"xticks": [], "yticks": []})
for panel, (name, cloud) in zip(panels, clouds.items(), strict=True):
    panel.scatter(*plane(middle).T, s=4, color="0.75", linewidths=0, label="The day left out")
    panel.scatter(*plane(cloud).T, s=4, color="C0", alpha=0.6, linewidths=0, label=name)
    panel.set_title(f"{name}: energy distance {errors[name]:.2f}")
    panel.legend(markerscale=3, loc="upper right")
for start, end in zip(plane(starts), plane(ends), strict=True):
    panels[1].annotate("", end, start, arrowprops={"arrowstyle": "->", "color": "C3"})
figure.savefig("trajectory.png")
