import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import lot
from lot.cli import main
from tests.io.stored import answers as answers_of, series_answers
from tests.oracles import clouds

X, Y, A, B = clouds(30, 40)
RELEASED = Path(__file__).parents[1] / "data/format_1"


@pytest.mark.slow
def test_a_new_process_maps_new_points(tmp_path):
    transport = lot.fit(X, Y, source_weights=A, inverse=True, max_steps=20)
    transport.save(tmp_path / "t.pt")
    assert torch.load(tmp_path / "t.pt", weights_only=True)["format_version"] == 5
    code = "import lot; t = lot.load('t.pt'); "
    code += "print(*t([1., 2, 3]), *t.inverse([1., 2, 3]), t.plan.dense()[0].sum())"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    expected = [*transport([1.0, 2, 3]), *transport.inverse([1.0, 2, 3]), A[0]]
    np.testing.assert_allclose(np.array(printed.split(), float), expected, rtol=2e-3)


@pytest.mark.parametrize("warm_start", [True, False])
def test_continuous_plans_come_back_whole(tmp_path, warm_start):
    source = lot.Mixture([lot.Gaussian([0.0, 0, 0]), lot.Gaussian([1.0, 0, 0])])
    transport = lot.fit(
        source, lambda n: torch.rand(n, 3), epsilon=2.0, tol=0.5, max_steps=3, warm_start=warm_start
    )
    transport.save(tmp_path / "t.pt")
    loaded = lot.load(tmp_path / "t.pt")
    assert repr(loaded) == repr(transport)
    assert torch.equal(loaded.generate(9), transport.generate(9))
    for question in ("u", "v", "barycentric"):
        assert (getattr(loaded.plan, question)(X) == getattr(transport.plan, question)(X)).all()


def manhattan(x, y):
    return torch.cdist(x, y, p=1)


def test_a_users_parts_load_only_when_trusted(tmp_path):
    transport = lot.fit(X, Y, cost=manhattan, network=nn.Linear(3, 3), max_steps=3)
    transport.save(tmp_path / "t.pt")
    wary = lot.load(tmp_path / "t.pt")
    assert wary.plan.transport_cost == transport.plan.transport_cost
    for question in (wary, wary.plan.u):
        with pytest.raises(ValueError, match="trusted=True"):
            question(X)
    trusting = lot.load(tmp_path / "t.pt", trusted=True)
    assert (trusting(X) == transport(X)).all() and (trusting.plan.u(X) == transport.plan.u(X)).all()


def test_a_lambda_cost_does_not_stop_the_map_being_saved(tmp_path):
    transport = lot.fit(X, Y, cost=lambda x, y: manhattan(x, y), max_steps=3)
    with pytest.warns(UserWarning, match="cannot be pickled"):
        transport.save(tmp_path / "t.pt")
    assert (lot.load(tmp_path / "t.pt")(X) == transport(X)).all()


def test_damaged_and_newer_files_are_explained(tmp_path):
    path = tmp_path / "t.pt"
    lot.fit(X, Y, max_steps=0).save(path)
    torch.save({**torch.load(path), "format_version": 99}, tmp_path / "newer.pt")
    path.write_bytes(path.read_bytes()[:2000])
    for name, message in (("newer.pt", "format version 99"), ("t.pt", "cut off")):
        with pytest.raises(ValueError, match=message):
            lot.load(tmp_path / name)


def test_dataframes_are_matched_by_name_and_keep_their_labels():
    source, target = (
        pd.DataFrame(X, columns=list("abc")),
        pd.DataFrame(Y[:, ::-1], columns=list("CBA")),
    )
    transport = lot.fit(source, target, max_steps=5)
    result = transport(source[["c", "a", "b"]].assign(note="kept").set_axis(range(100, 130)))
    assert list(result) == ["c", "a", "b", "note"] and result.index[0] == 100
    np.testing.assert_allclose(result[list("abc")], lot.fit(X, Y, max_steps=5)(X), atol=1e-6)


def test_files_of_format_1_open_whole_and_resume(tmp_path):
    expected = json.loads((RELEASED / "expected.json").read_text())
    run = shutil.copytree(RELEASED / "run", tmp_path / "run")
    (run / "transport.pt").unlink()
    assert main(["fit", "--resume", str(run), "--wandb.mode=disabled"]) == 0
    for transport in (lot.load(RELEASED / "run"), lot.load(run)):
        answers = {
            "map": transport,
            "inverse": transport.inverse,
            "u": transport.plan.u,
            "v": transport.plan.v,
        }
        for name, answer in answers.items():
            np.testing.assert_allclose(answer(expected["points"]), expected[name], atol=1e-4)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_files_of_later_formats_open_whole_and_resume(version, tmp_path):
    folder = RELEASED.with_name(f"format_{version}")
    expected = json.loads((folder / "expected.json").read_text())
    run = shutil.copytree(folder / "run", tmp_path / "run")
    for name in ("transport.pt", "summary.json"):
        (run / name).unlink()
    assert main(["fit", "--resume", str(run), "--wandb.mode=disabled"]) == 0
    for path in (run, *(folder / name for name in expected)):
        found = answers_of(lot.load(path, trusted=True))
        for question, answer in expected[path.name].items():
            np.testing.assert_allclose(found[question], answer, atol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stored_matching_chain_and_run_with_conditions_open_whole_and_resume(tmp_path):
    folder = shutil.copytree(RELEASED.with_name("format_5"), tmp_path / "stored")
    expected = json.loads((folder / "series.json").read_text())
    for resumed in (False, True):
        if resumed:
            for name in ("transport.pt", "summary.json"):
                (folder / "doses" / name).unlink()
            assert main(["fit", "--resume", str(folder / "doses")]) == 0
        for question, answer in series_answers(folder).items():
            np.testing.assert_allclose(answer, expected[question], atol=1e-3, err_msg=question)
