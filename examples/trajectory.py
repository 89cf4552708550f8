"""Predict blood stem cells on day 3 from those on days 2, 4 and 7.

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
    days = {day: np.load(folder / f"day{day}.npy")[::step] for day in (2, 3, 4, 7)}
else:
    images = load_digits().images
    days = {
        day: ndimage.shift(images[part::4], (0, 0, day / 2 - 1), order=1).reshape(-1, 64)
        for part, day in enumerate((2, 3, 4, 7))
    }

left_out = days.pop(3)
chain = lot.chain(list(days.values()), list(days))
predicted = chain.interpolate(3, len(left_out), seed=0, debias=True)

clouds = {"Before": days[2], "Predicted": predicted, "After": days[4]}
own = cdist(left_out, left_out).mean()
errors = {
    name: cdist(cloud, left_out).mean() - (cdist(cloud, cloud).mean() + own) / 2
    for name, cloud in clouds.items()
}
print("Energy distance to the day left out:", {k: round(float(v), 2) for k, v in errors.items()})

figure = Figure(figsize=(13, 4.2), layout="constrained")
plane = PCA(2).fit(np.concatenate([days[2], days[4]])).transform
panels = figure.subplots(1, 3, sharex=True, sharey=True, subplot_kw={"xticks": [], "yticks": []})
for panel, (name, cloud) in zip(panels, clouds.items(), strict=True):
    panel.scatter(*plane(left_out).T, s=4, color="0.75", linewidths=0, label="The day left out")
    panel.scatter(*plane(cloud).T, s=4, color="C0", alpha=0.6, linewidths=0, label=name)
    panel.set_title(f"{name}: energy distance {errors[name]:.2f}")
    panel.legend(markerscale=3, loc="upper right")
figure.savefig("trajectory.png")
