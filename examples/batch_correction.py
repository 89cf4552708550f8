"""Align control and stimulated blood cells, when the control has no B cells.

The cells are those of Kang et al. (2018), under $LOT_DATA_DIR/batches, and their types are
model-labelled. Without them, the batches are two halves of scikit-learn's digits.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

import lot

file = Path(os.environ.get("LOT_DATA_DIR", "data")) / "batches/interferon.csv"
if file.is_file():
    cells = pd.read_csv(file)
else:
    images, digits = load_digits(n_class=4, return_X_y=True)
    second = np.arange(len(images)) % 8 < 4
    cells = pd.DataFrame(images + 2 * second[:, None]).add_prefix("pixel")
    cells = cells.assign(batch=np.where(second, "stim", "ctrl"), type=np.array([*"ABCD"])[digits])
cells = cells[(cells["batch"] != "ctrl") | (cells["type"] != "B")]
features = cells.columns.drop(["batch", "type"])

# The types are text, so they are no features. They only colour the picture and judge the result.
alignment = lot.align(cells, "batch", reference="ctrl")
print(alignment.verdict)
corrected = alignment(cells)
figure = lot.plot_batches(cells[features], corrected[features], cells["batch"], cells["type"])
figure.savefig("batch_correction.png")

control, stimulated = (cells[cells["batch"] == name] for name in ("ctrl", "stim"))
for shares in ("fixed", "free"):
    plan = lot.solve(control[features], stimulated[features], shares=shares)
    table = plan.transitions(control["type"], stimulated["type"])
    print(f"\n{plan.verdict}\n{table.round(2)}")
    lot.plot_transitions(table).savefig(f"transitions_{shares}.png")

auroc = roc_auc_score(stimulated["type"] == "B", plan.novelty())
print(f"Novelty finds the B cells with an AUROC of {auroc:.3f}.")
