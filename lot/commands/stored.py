"""What the commands that question a run need of it."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lot.commands.advice import command
from lot.commands.places import read_config
from lot.geometry.classes import as_text, unlabelled
from lot.geometry.names import listed
from lot.io.archive import CONFIG_FILE, load_fit, require_not_the_transport
from lot.io.convert import require_apart
from lot.io.formats import expand
from lot.io.formats.base import notices
from lot.io.label_files import LabelFile
from lot.io.tables import names_of
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.results.verdict import plan_advice

_JOBS = ("split_column", "weight_column", "label_column")


def chosen_transport(
    run: Path, *, trusted: bool, condition: str | None, only_maps: bool = False
) -> Transport:
    """The run's, or its condition's, which need not be measured if the command `only_maps`."""
    found = load_fit(run, trusted=trusted)
    if isinstance(found, Transport):
        if condition is not None:
            raise ValueError(f"{run} was fitted without conditions, so leave out --condition")
        return found
    if condition is None:
        raise ValueError(
            f"{run} has the conditions {listed(found.titles)}; give one as --condition"
        )
    if not only_maps:
        return found[condition]
    with warnings.catch_warnings(record=True, action="always") as caught:
        transport = found.mapping_under(condition)
    for warning in caught:
        notices.warning(str(warning.message))
    return transport


def judged_plan(run: Path, trusted: bool, output: Path, *, condition: str | None) -> Plan:
    require_not_the_transport(run, output)
    for file in data_files(run):
        require_apart(file, output)
    transport = chosen_transport(run, trusted=trusted, condition=condition)
    plan = transport.plan
    if not plan.problem.discrete:
        remedy = _in_place_of_rows(run, has_map=transport.forward_map is not None, trusted=trusted)
        raise ValueError(f"{run} has a continuous side, which has no rows; {remedy}")
    if plan.tol and not plan.converged:
        notices.warning(f"this run's plan has not converged: {plan_advice(plan)}")
    return plan


def labels_of(
    run: Path, plan: Plan, side: int, *, file: Path | None, column: str | None, flag: str
) -> np.ndarray:
    """A side's classes as text, masked where they are missing. `flag` is the one for the `file`."""
    cloud, owner = plan.problem.clouds[side], ("source", "target")[side]
    given, data, files = cloud.labels, data_config(run)["init_args"], data_files(run)
    if file or column:
        if not (file or files):
            raise ValueError(f"--label_column needs the file that has it; give that as {flag}")
        table = LabelFile(
            file or files[-side],
            encoding=data.get("encoding"),
            label_column=column,
            name_column=data.get("name_column"),
            other_jobs=[*(plan.layouts[side].columns or ()), *filter(None, map(data.get, _JOBS))],
        )
        names = names_of(cloud) if cloud.row_names else None
        given = table.for_rows(names, count=len(cloud), owner=f"the {owner}", partial=True)
    if given is None:
        raise ValueError(f"this run's {owner} has no classes; give --label_column or {flag}")
    given = as_text(given)
    return np.ma.array(given, mask=unlabelled(given))


def _in_place_of_rows(run: Path, *, has_map: bool, trusted: bool) -> str:
    trust = ["--trusted"] * trusted
    if (files := data_files(run)) and files[0].is_file():
        flags = ("--input", files[0], "--output", f"partners{files[0].suffix}")
        return f"draw partners with: {command('transform', run, '--sample', *flags, *trust)}"
    if has_map:
        return f"map samples with: {command('sample', run, '--output', 'samples.npy', *trust)}"
    return f"train a map for its samples with: {command('fit', '--plan', run, *trust)}"


def data_files(run: Path) -> list[Path]:
    """The source's file and, if it is another, the target's."""
    names = map(data_config(run)["init_args"].get, ("source", "target"))
    return [expand(name) for name in names if isinstance(name, str)]


def data_config(run: Path) -> dict[str, Any]:
    """The `data` key of a run folder's config; a saved transport has none."""
    if not (run / CONFIG_FILE).is_file():
        return {"class_path": "", "init_args": {}}
    return {"init_args": {}} | read_config(run)["data"]
