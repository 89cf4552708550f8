"""Carry cell types from one lab's measurement of a blood sample to another's.

The data are the HIPC panel, with its gating, under $LOT_DATA_DIR/cytometry. Without them, the
batches are two halves of scikit-learn's digits, the second at a lower contrast.
"""

import os
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier

import lot

folder = Path(os.environ.get("LOT_DATA_DIR", "data")) / "cytometry"
step = 20 if "--small" in sys.argv else 1
if folder.is_dir():
    x, labels, y, truth = (
        np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1, quotechar='"')[
            ::step, 1:
        ].squeeze()
        for name in ("stanford", "stanford_labels", "yale", "yale_labels")
    )
else:
    images, digits = load_digits(return_X_y=True)
    x, labels, y, truth = images[::2], digits[::2], 0.7 * images[1::2] + 2, digits[1::2]

# A relaxed source need not send the surplus of one class to another.
plan = lot.solve(x, y, source_penalty=x.var(0).sum() / 4)
found, probabilities = plan.transfer_labels(labels)

accuracy = np.mean(found == truth)
unmoved_accuracy = KNeighborsClassifier(1).fit(x, labels).score(y, truth)
print(f"Right: {accuracy:.1%}. By the nearest source row, without a plan: {unmoved_accuracy:.1%}.")

figure = Figure(figsize=(13, 4.2), layout="constrained")
plane = PCA(2).fit_transform(y)
titles = (
    "The target's true classes",
    f"Carried over: {accuracy:.1%} right",
    "Probability of that class",
)
panels = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
for panel, title, values in zip(panels, titles, (truth, found, probabilities.max(1)), strict=True):
    colours = "viridis" if panel is panels[2] else "tab10"
    dots = panel.scatter(*plane.T, s=4, c=values, cmap=colours, linewidths=0)
    panel.set_title(title)
figure.colorbar(dots)
figure.savefig("label_transfer.png")
