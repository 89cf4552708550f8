"""Match the chromatin and the RNA of SNARE-seq's cells, as if they were not known to be paired.

The cells are those of Chen, Lake and Zhang (2019), under $LOT_DATA_DIR/modalities. Without them,
the two assays are two views of four of scikit-learn's digits.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytorch_lightning as pl
from sklearn.datasets import load_digits

import lot

folder, rng = Path(os.environ.get("LOT_DATA_DIR", "data")) / "modalities", np.random.default_rng(0)
if folder.is_dir():
    tables = [pd.read_csv(folder / f"snare_{name}.csv") for name in ("atac", "rna")]
    types = tables[0]["type"].to_numpy()
    chromatin, rna = (table.drop(columns="type").to_numpy(float) for table in tables)
else:
    chromatin, types = load_digits(n_class=4, return_X_y=True)
    rna = np.tanh((chromatin - chromatin.mean(0)) @ rng.normal(size=(64, 30)) / 40)
# A cell's depth says little about its state, and differs between the assays.
chromatin, rna = (
    table / np.linalg.norm(table, axis=1, keepdims=True) for table in (chromatin, rna)
)

# A tenth of the cells are kept back for the map. The rest lose their pairing.
new, known = np.split(rng.permutation(len(types)), [len(types) // 10])
shuffled = rng.permutation(known)
plan = lot.gromov(chromatin[known], rna[shuffled])
print(plan.recipe, plan.verdict, sep="\n")
lot.plot_matching(plan, types[known], types[shuffled]).savefig("two_assays.png")
accuracy = np.mean(plan.transfer_labels(types[known])[0] == types[shuffled])
print(f"{accuracy:.0%} of the RNA's cells get their right type.")

module = lot.BarycentricMapModule(plan)
pl.Trainer(barebones=True).fit(module, lot.PairDataModule(chromatin[known], rna[shuffled]))
errors = module.transport(chromatin[new]) - rna[new]
explained = 1 - np.square(errors).mean(0).sum() / rna[new].var(0).sum()
print(f"From new cells' chromatin, the map predicts {explained:.0%} of the variance of their RNA.")
