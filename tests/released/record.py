"""Stores what a release offers and writes: `python -m tests.released.record FOLDER`.

Run it once, on the released commit. The folder is never edited afterwards.
"""

import json
import pickle
import shutil
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import torch
import yaml
from pytorch_lightning import Callback

import lot
from lot.cli import main
from tests.oracles import clouds, trainer
from tests.released import surface

X, Y, A, _ = clouds(12, 15, 2)
LABELS, MASK = X[:, 0] > 0, ~np.eye(12, 15, dtype=bool)
POINTS = [[0.5, 0.5], [2.0, -1.0]]
SMALL = {"class_path": "lot.networks.architectures.MLP", "init_args": {"hidden": [4, 4]}}
NORMAL = {"class_path": "lot.geometry.distributions.Gaussian", "init_args": {"mean": [0, 0]}}
CONFIG = {
    "data": {
        "class_path": "lot.datamodules.pairs.PairDataModule",
        "init_args": {
            "source": NORMAL,
            "target": Y.round(3).tolist(),
        },
    },
    "dual": {
        "class_path": "lot.training.dual.DualOTModule",
        "init_args": {
            "source_potential": SMALL,
            "cost": {"class_path": "lot.geometry.costs.SquaredEuclidean"},
            "regularizer": {"class_path": "lot.geometry.regularizers.L2"},
            "tol": 0,
            "max_steps": 30,
            "batch_size": 64,
        },
    },
    "map": {"network": SMALL, "max_steps": 30, "batch_size": 64},
    "refine": {
        "class_path": "lot.training.refinement.RefinementModule",
        "init_args": {"potential": SMALL, "max_steps": 30, "batch_size": 64},
    },
    "checkpoint_seconds": 0,
    "wandb": {"mode": "disabled"},
    "trainer": {"callbacks": [{"class_path": "lot.callbacks.scores.KNNAccuracy"}]},
}


def manhattan(x, y):
    return torch.cdist(x, y, p=1)


def answers(thing):
    """What a stored plan, transport, transformer or module says of a few points."""
    transport = getattr(thing, "transport_", None) or getattr(thing, "transport", thing)
    plan = getattr(transport, "plan", transport)
    found = {"cost": plan.transport_cost, "error": plan.marginal_error, "epsilon": plan.epsilon}
    if plan.problem.kernel.cost.geometric:
        found |= {"u": plan.u(POINTS), "v": plan.v(POINTS), "mean": plan.barycentric(POINTS)}
    if plan.problem.discrete:
        found["first row"] = plan.dense()[0]
        found["pulled"] = plan.pull(np.arange(len(found["first row"])))
    if isinstance(transport, lot.Transport):
        found["map"] = getattr(thing, "transform", transport)(POINTS)
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def objects():
    small = {"network": lot.MLP((4, 4)), "max_steps": 5}
    normal = lot.Mixture([lot.Gaussian([0.0, 0.0])])
    networks = lot.DualOTModule(source_potential=lot.MLP((4,)), max_steps=5)
    semidual = lot.SemiDualOTModule(max_steps=5)
    for module in (networks, semidual):
        trainer().fit(module, lot.PairDataModule(X, Y))
    anchored = lot.solve(normal, Y, epsilon=2.0)
    # The large draw behind a continuous measure is a cache, and would make the file large.
    del anchored.coupling.sides, anchored.problem.source.reference, vars(anchored.problem)["clouds"]
    questioned = lot.solve(X, Y)
    questioned.interpolate(0.5, 3, debias=True)
    lot.Transport(questioned).sample(POINTS, smooth=True)
    frames = (pd.DataFrame(side, columns=["a", "b"]).rename(str) for side in (X, Y))
    refined = lot.BrenierModule(lot.fit(X, Y, **small), width=4, max_steps=5)
    trainer().fit(refined, lot.PairDataModule(X, Y))
    return {
        "plan": lot.solve(X, Y, source_weights=A),
        "plan_unbalanced": lot.solve(X, Y, regularizer="l2", target_penalty=2.0, components=1),
        "plan_networks": networks.plan,
        "plan_semidual": semidual.plan,
        "plan_continuous": anchored,
        "plan_table": lot.solve(cost_matrix=np.abs(X[:, :1] - Y[:, 0]), mask=MASK),
        "plan_questioned": questioned,
        "plan_reversed_mask": lot.solve(X, Y, mask=MASK).reversed(),
        "plan_reversed_labels": lot.solve(X, Y, cost="cityblock", source_labels=LABELS).reversed(),
        "transport": lot.fit(X, Y, inverse=True, **small),
        "transport_labelled": lot.fit(X, Y, cost="euclidean", source_labels=LABELS, **small),
        "transport_labelled_squared": lot.fit(X, Y, source_labels=LABELS, **small),
        "transport_masked": lot.fit(X, Y, mask=MASK, **small),
        "transport_frames": lot.fit(*frames, standardize=True, debias=True, **small),
        "transport_refined": refined.transport,
        "transport_own_cost": lot.fit(X, Y, cost=manhattan, **small),
        "transformer": lot.TransportTransformer(max_steps=5, inverse=False).fit(X, Y),
    }


def modules():
    """Trained modules, each under a name that starts with that of its class."""
    labelled = lot.PairDataModule(lot.PointCloud(X, labels=LABELS), Y)
    mapping = lot.BarycentricMapModule(lot.solve(X, Y), network=lot.MLP((4,)), max_steps=5)
    return {
        "DualOTModule": (lot.DualOTModule(), lot.PairDataModule(X, Y)),
        "DualOTModule_labelled": (lot.DualOTModule(use_labels=True), labelled),
        "DualOTModule_cold": (lot.DualOTModule(warm_start=False, max_steps=60), labelled),
        "SemiDualOTModule": (lot.SemiDualOTModule(max_steps=5), labelled),
        "BarycentricMapModule": (mapping, lot.PairDataModule(X, Y)),
    }


class CopyMidway(Callback):
    """Copies the run folder in the middle of each stage, as a kill would leave it."""

    folder = Path()

    def on_train_batch_start(self, trainer, module, batch, index):
        if index == 15:
            skipped = shutil.ignore_patterns("*.png")
            shutil.copytree(self.folder / "run", self.folder / f"in_{module.name}", ignore=skipped)


def record_runs(folder):
    CopyMidway.folder = folder
    (folder / "by_module_path.yaml").write_text(yaml.safe_dump(CONFIG, default_flow_style=None))
    copy = "--trainer.callbacks+=tests.released.record.CopyMidway"
    assert main(["fit", f"--config={folder}/by_module_path.yaml", f"--out={folder}/run", copy]) == 0
    for config in folder.glob("in_*/config.yaml"):
        contents = yaml.safe_load(config.read_text())
        contents["trainer"]["callbacks"].pop()
        config.write_text(yaml.safe_dump(contents, sort_keys=False))
    finished = answers(lot.load(folder / "run"))
    shutil.rmtree(folder / "run")
    return finished


def record(folder):
    expected = {"run": record_runs(folder)}
    for name, thing in objects().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if "_" not in name:
            joblib.dump(thing, folder / f"{name}.joblib")
        if isinstance(thing, lot.Transport):
            thing.save(folder / f"{name}.pt")
        expected[name] = answers(thing)
    for name, (module, data) in modules().items():
        (fitting := trainer()).fit(module, data)
        fitting.save_checkpoint(folder / f"{name}.ckpt")
        expected[name] = answers(module)
    parts = (surface.public_names, surface.modules, surface.flags, surface.config_keys)
    for name, contents in (("expected", expected), *((one.__name__, one()) for one in parts)):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in contents.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    # By its module's name, so that pickles of `manhattan` do not point at __main__.
    from tests.released.record import record as importable

    importable(Path(sys.argv[1]))
