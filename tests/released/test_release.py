"""Programs written for a release, and files written by it, keep working."""

import copy
import importlib
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest

import lot
from lot.cli import main
from tests.released import surface
from tests.released.record import answers

RELEASES = [Path(__file__).parents[1] / "data" / commit for commit in ("62fc08c", "5ca69da")]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def stored(release, name):
    return json.loads((release / f"{name}.json").read_text())


def entries(name):
    return [
        pytest.param(key, value, id=f"{release.name}-{key}")
        for release in RELEASES
        for key, value in stored(release, name).items()
    ]


def exported_by_module():
    for release in RELEASES:
        exported = stored(release, "public_names").keys() & set(lot.__all__)
        for path, names in stored(release, "modules").items():
            if kept := sorted(exported & set(names)):
                yield pytest.param(path, kept, id=f"{release.name}-{path}")


def assert_answers_as(thing, release, name):
    if name == "transport_frames":
        # Its plan wrongly took and gave standardized points, and the stored answers are in those.
        thing = copy.copy(thing)
        thing.plan = lot.Plan.of(thing.plan.solution, thing.plan.kind)
    found = answers(thing)
    for question, expected in stored(release, "expected")[name].items():
        np.testing.assert_allclose(found[question], expected, atol=1e-3, err_msg=question)


# It only sets how often a figure is logged.
NEW_DEFAULTS = {("KNNAccuracy", "looks"): "6"}


@pytest.mark.parametrize(("name", "before"), entries("public_names"))
def test_a_public_name_takes_its_arguments(name, before):
    owner, _, member = name.partition(".")
    assert owner in lot.__all__
    value = getattr(getattr(lot, owner), member) if member else getattr(lot, owner)
    if before:
        required = {one[0] for one in before if one[2] == "required"}
        # An argument that had to be given may since have gained a default.
        now = [
            [*one[:2], "required"] if one[0] in required else one
            for one in surface.arguments(value)
        ]
        before = [[*one[:2], NEW_DEFAULTS.get((name, one[0]), one[2])] for one in before]
        by_position = [one for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(by_position)] == by_position
        assert all(one in now for one in before)
        assert all(one in before or one[2] != "required" for one in now)


@pytest.mark.parametrize(("path", "names"), list(exported_by_module()))
def test_a_module_path_leads_to_the_exported_names_that_it_defined(path, names):
    """Configs name classes by such paths. What stored files name is tested by opening them."""
    for name in names:
        assert getattr(importlib.import_module(path), name) is getattr(lot, name)


@pytest.mark.slow
def test_a_module_path_works_as_a_programs_first_import():
    code = (
        "import lot.data.formats.text, lot.core.plan; from lot.core import costs\n"
        "assert lot.core.plan.Plan is lot.Plan and costs.Cosine is lot.Cosine\n"
        "assert lot.data.formats.text.TextReader"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@each_release
def test_config_keys_keep_their_defaults(release):
    assert stored(release, "config_keys").items() <= surface.config_keys().items()


@each_release
def test_commands_keep_their_flags(release):
    now, before = surface.flags(), stored(release, "flags")
    assert all(set(flags) <= set(now[command]) for command, flags in before.items())


LOADERS = {
    ".pickle": lambda path: pickle.loads(path.read_bytes()),
    ".joblib": joblib.load,
    ".pt": lambda path: lot.load(path, trusted=True),
    ".ckpt": lambda path: getattr(lot, path.stem.split("_")[0]).load_from_checkpoint(path),
}


@pytest.mark.parametrize(
    "path",
    sorted(path for one in RELEASES for path in one.iterdir() if path.suffix in LOADERS),
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_a_stored_object_answers_as_it_did_and_can_be_stored_again(path, tmp_path):
    thing = LOADERS[path.suffix](path)
    assert_answers_as(thing, path.parent, path.stem)
    assert_answers_as(pickle.loads(pickle.dumps(thing)), path.parent, path.stem)
    transport = getattr(thing, "transport_", thing)
    assert len(getattr(transport, "plan", transport).sample(3)[0]) == 3
    if isinstance(transport, lot.Transport):
        transport.save(tmp_path / "again.pt")
        assert_answers_as(lot.load(tmp_path / "again.pt", trusted=True), path.parent, path.stem)


@each_release
@pytest.mark.parametrize("stage", ["dual", "map", "refine"])
@pytest.mark.slow
def test_a_run_killed_in_a_stage_ends_as_the_releases_did(release, stage, tmp_path):
    run = shutil.copytree(release / f"in_{stage}", tmp_path / "run")
    assert main(["fit", "--resume", str(run)]) == 0
    assert_answers_as(lot.load(run), release, "run")


@each_release
@pytest.mark.usefixtures("quick_scores")
def test_a_config_that_names_classes_by_module_path_runs(release, tmp_path):
    assert main(["fit", f"--config={release}/by_module_path.yaml", f"--out={tmp_path}/run"]) == 0
    transport = lot.load(tmp_path / "run")
    assert isinstance(transport.plan.problem.kernel.regularizer, lot.L2)
    assert transport.forward_map.network.head.in_features == 4
    # A new run need not repeat the release's digits: another torch starts from other weights.
    expected = stored(release, "expected")["run"]["cost"]
    assert transport.plan.transport_cost == pytest.approx(expected, rel=0.05)
