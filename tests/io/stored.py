"""Stores one file of each kind in the current format: `python -m tests.io.stored FOLDER`.

Run it in the commit that raises the format's version. The folder is never edited afterwards.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import yaml

import lot
from lot.cli import main
from tests.oracles import clouds

POINTS = [[0.5, 0.5], [2.0, -1.0]]


def answers(transport):
    plan, found = transport.plan, {}
    if plan.problem.discrete:
        found["dense"] = plan.dense()
    if plan.problem.kernel.cost.geometric:
        found |= {"u": plan.u(POINTS), "v": plan.v(POINTS), "mean": plan.barycentric(POINTS)}
    if transport.forward_map is not None:
        found |= {"map": transport(POINTS), "inverse": transport.inverse(POINTS)}
    return {name: np.asarray(answer).tolist() for name, answer in found.items()}


def store(folder):
    x, y = (side.round(3) for side in clouds(12, 15, 2)[:2])
    refine = {"width": 4, "max_steps": 200, "learning_rate": 0.02}
    config = {
        "data": {
            "class_path": "lot.PairDataModule",
            "init_args": {"source": x.tolist(), "target": y.tolist()},
        },
        "dual": {"epsilon": 20.0},
        "map": {"network": {"class_path": "lot.MLP", "init_args": {"hidden": [4]}}, "max_steps": 5},
        "refine": {"class_path": "lot.BrenierModule", "init_args": refine},
        "inverse": True,
        "wandb": {"mode": "disabled"},
    }
    folder.mkdir()
    (given := folder / "given.yaml").write_text(yaml.safe_dump(config))
    assert main(["fit", f"--config={given}", f"--out={folder / 'run'}"]) == 0
    assert lot.load(folder / "run").refined
    given.unlink()
    shutil.rmtree(folder / "run/figures")
    two_peaks = lot.Mixture([lot.Gaussian([-3.0, 0.0]), lot.Gaussian([3.0, 0.0])])
    plans = {
        "table": lot.solve(cost_matrix=np.abs(x[:, :1] - y[:, 0])),
        "masked": lot.solve(x, y, mask=~np.eye(12, 15, dtype=bool)),
        "anchored": lot.solve(two_peaks, y, epsilon=5.0),
    }
    for name, plan in plans.items():
        lot.Transport(plan).save(folder / f"{name}.pt")
    expected = {path.name: answers(lot.load(path)) for path in sorted(folder.iterdir())}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    store(Path(sys.argv[1]))
