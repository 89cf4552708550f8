"""Stores one file of each kind in the current format: `python -m tests.io.stored FOLDER`.

Run it in the commit that raises the format's version. The folder is never edited afterwards.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import lot
from lot.cli import main
from tests.oracles import clouds, trainer
from tests.solvers.own import Simplex

POINTS = [[0.5, 0.5], [2.0, -1.0]]


def first_columns(x, y):
    return (x[..., 0] - y[..., 0]) ** 2


def answers(transport):
    plan, found = transport.plan, {}
    ends = np.tile(POINTS, 2)[:, : plan.problem.target.dim]
    if plan.problem.discrete:
        found["dense"] = plan.dense()
    if plan.problem.kernel.cost.geometric:
        found |= {"u": plan.u(POINTS), "v": plan.v(ends), "mean": plan.barycentric(POINTS)}
    if transport.forward_map is not None:
        found["map"] = transport(POINTS)
    if transport.inverse_map is not None:
        found["inverse"] = transport.inverse(ends)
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
    plans |= {
        "grouped": lot.solve(x, y, source_groups=[0, 1, 2] * 4, target_groups=[0, 1, 2] * 5),
        "labelled": lot.solve(x, y, source_labels=x[:, 0] > 0),
        "entries": lot.solve(x, y, solver=Simplex()),
    }
    noise = lot.Gaussian([0.0, 0.0])
    plans["streamed"] = lot.solve(noise, y, solver="semidiscrete")
    plans["streamed_groups"] = lot.solve(noise, y, target_groups=["a", "b", "c"] * 5)
    plans["mixture"] = lot.solve(noise, two_peaks, epsilon=0.01, solver="continuous")
    for name, plan in plans.items():
        lot.Transport(plan).save(folder / f"{name}.pt")
    small = {"network": lot.MLP((4,)), "max_steps": 5, "inverse": True}
    lot.fit(x, y[:, [0, 1, 0]], cost=first_columns, **small).save(folder / "widths.pt")
    flow = lot.FlowModule(plans["streamed"], network=lot.MLP((4,)), max_steps=20, steps=3)
    latent = lot.FlowModule(
        plans["streamed"], network=lot.MLP((4,)), latent=1, decoder=lot.MLP((4,)), max_steps=20
    )
    for name, module in (("flow", flow), ("latent_flow", latent)):
        trainer().fit(module, lot.PairDataModule(noise, y))
        module.transport.save(folder / f"{name}.pt")
    counts = np.random.default_rng(0).poisson(0.5, (30, 2))
    lot.fit(x / 9, counts, standardize=True, **small).save(folder / "bounded.pt")
    expected = {
        path.name: answers(lot.load(path, trusted=True)) for path in sorted(folder.iterdir())
    }
    (folder / "expected.json").write_text(json.dumps(expected))
    x, y = (side.round(3) for side in clouds(40, 45, 2)[:2])
    alignment = lot.align(np.vstack([x, y]), ["a"] * 40 + ["b"] * 45, "a")
    alignment.save(folder / "alignment.pt")
    np.savetxt(folder / "alignment.txt", alignment(POINTS, "b"))
    store_series(folder)


def series_answers(folder):
    """Those of a matching of two spaces, a run with conditions and a chain."""
    matching, doses, chain = (lot.load(folder / one) for one in ("gromov.pt", "doses", "chain.pt"))
    found = {
        **{f"gromov {name}": answer for name, answer in answers(matching).items()},
        "measured dose": doses(POINTS, condition=2),
        "dose between": doses(POINTS, condition=0.5),
        "dose's plan": doses[1].plan.dense(),
        "fates": chain.fates("type"),
        "transitions": chain.transitions("type"),
        "mean between": chain.interpolate(2, 30_000, seed=0).mean(),
    }
    return {name: np.asarray(answer).tolist() for name, answer in found.items()}


def store_series(folder):
    x, y = (side.round(3) for side in clouds(12, 15, 2)[:2])
    lot.gromov(x, np.c_[y, y[:, 0] * y[:, 1]], epsilon=0.1).save(folder / "gromov.pt")
    table = pd.DataFrame(np.vstack([x, y, 2 * y]), columns=["a", "b"])
    table["dose"], table["type"] = np.repeat([0, 1, 2], [12, 15, 15]), ["T", "B"] * 21
    table.to_csv(folder / "doses.csv", index=False)
    flags = ["--source", str(folder / "doses.csv"), "--out", str(folder / "doses")]
    flags += ["--condition_column=dose", "--control=0", "--map.max_steps=5", "--epsilon=1"]
    flags += ["--map.network=lot.MLP", "--map.network.hidden=[4]", "--wandb.mode=disabled"]
    assert main(["fit", *flags]) == 0
    shutil.rmtree(folder / "doses/figures")
    (folder / "doses/report.html").unlink()
    config = folder / "doses/config.yaml"
    config.write_text(config.read_text().replace(f"{folder.resolve()}/", "/data/"))
    times = table.pop("dose") ** 2
    lot.chain(table, times, growth=1 + table["a"].abs(), epsilon=1).save(folder / "chain.pt")
    (folder / "series.json").write_text(json.dumps(series_answers(folder)))


if __name__ == "__main__":
    # By its module's name, so that the pickle of `first_columns` does not point at __main__.
    from tests.io.stored import store as importable

    importable(Path(sys.argv[1]))
