"""The command line. It imports torch only once a command needs it."""

import argparse
import logging
import os
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

from lot import __version__
from lot.commands.advice import is_first_on_node, unfinished_runs_noted
from lot.reductions import meter

_FIT_HELP = """\
Train a plan and a map, and write a run folder.

  lot fit --source a.csv --target b.csv --out DIR
  lot fit --config configs/toy.yaml
  lot fit --resume DIR

Any key of a config is also a flag, such as --dual.regularizer l2 or --trainer.devices 2.
--print_config prints the resolved config, and --help_all describes every key.
"""
_FIT_FLAGS = {
    "config": "a YAML file, or the name of a stock config such as toy",
    "source": "the samples to map: a table, an array, an image or a folder of images",
    "target": "the samples that they should come to resemble",
    "noise": "true for fresh Gaussian noise in place of a source file, to generate samples",
    "out": "the run folder, which must be new or empty (default: runs/NAME-N)",
    "resume": "continue the run in this folder; it takes new budgets, and new places of its files",
    "epsilon": "the regularization, in the cost's units (default: from the data's scale)",
    "max_seconds": "a bound on the whole run",
    "seed": "seeds everything that is random (default: 0)",
    "ckpt_path": "go on from this checkpoint, in a new run folder",
    "optimizer": "an optimizer of torch's for the networks, such as AdamW, with --optimizer.lr",
    "lr_scheduler": "a scheduler for its rate, such as StepLR, with --lr_scheduler.step_size",
    "shares": "free if the sides' populations differ in size, or are missing (default: fixed)",
    "inverse": "true to learn the map back too",
    "refine": "true, false or auto: whether to remove the blur in a third stage",
    "map.debias": "true, false or auto: whether to undo the shrinkage that the blur causes",
    "map.clamp": "false to let the output leave the bounds of counts, pixels and proportions",
    "plan": "train only the map, on the plan and data of this run folder or saved transport",
    "columns": "the feature columns, such as a,b,c (default: all numeric ones)",
    "target_columns": "the target's names for those columns, if they differ",
    "label_column": "a column of classes",
    "weight_column": "a column of masses",
    "name_column": "a column of the rows' names (default: the first one that could be)",
    "split_column": "a column that says which rows are the source and which the target",
    "source_value": "the source's value in that column",
    "target_value": "the target's value in that column",
    "condition_column": "a column of doses or treatments, or several: learn one map for them all",
    "control": "the source's value in that column, such as 0; the other rows are the target",
    "target_sheet": "the target's sheet, if it is not --sheet",
    "target_dataset": "the target's data set, if it is not --dataset",
    "arcsinh": "train on arcsinh(x / this); 0 for none (default: none, but 5 or 150 for .fcs)",
    "source_labels": "a file with the source's classes",
    "target_labels": "a file with the target's classes, for scoring",
    "use_labels": "true to let the source's classes steer the plan; else they only score it",
    "standardize": "true to give every column unit variance in training",
}
_SWITCH: dict[str, Any] = {"choices": ["true", "false"], "nargs": "?", "const": "true"}
_READING_FLAGS: dict[str, dict] = {
    "encoding": {"help": "a text file's code page, such as cp1251"},
    "delimiter": {"help": "a text file's delimiter; 'tab' for a tab"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "a text file's decimal mark"},
    "header": {"choices": ["true", "false"], "help": "whether a text file has a row of names"},
    "key": {"help": "the array to take from a .npz or .pt file"},
    "folder_as": {"choices": ["images", "bands"], "help": "what a folder's images are"},
    "obsm": {"help": "the embedding to take from AnnData, such as X_pca"},
    "layer": {"help": "the layer to take from AnnData"},
    "sheet": {"help": "the sheet to take from an .xlsx file"},
    "dataset": {"type": int, "help": "the data set to take from an .fcs or .lmd file, from 1"},
    "compensate": {
        **_SWITCH,
        "help": "whether to apply an FCS file's spillover matrix; a run remembers it",
    },
}


def _align_parser(commands: Any) -> argparse.ArgumentParser:
    text = "correct the batches of a file, whatever the shares of their populations"
    align = commands.add_parser("align", help=text, description=text, allow_abbrev=False)
    align.add_argument("--input", type=Path, required=True, help="a table or AnnData")
    align.add_argument("--output", type=Path, required=True, help="its suffix names the format")
    batches = align.add_mutually_exclusive_group()
    batches.add_argument("--batch_column", help="the column, or the key of obs, with the batches")
    batches.add_argument("--batch", help="the one batch that all rows are of")
    align.add_argument("--reference", help="the batch that stays (default: the most typical)")
    align.add_argument("--columns", help=_FIT_FLAGS["columns"])
    align.add_argument("--label_column", help="a column of types, which only colours the picture")
    align.add_argument("--output_obsm", help="write AnnData's result to this embedding")
    align.add_argument("--arcsinh", type=float, help=_FIT_FLAGS["arcsinh"])
    align.add_argument("--save", type=Path, help="also write the alignment, for use on other rows")
    align.add_argument("--alignment", type=Path, help="use this one, and add any new batches to it")
    align.add_argument("--picture", type=Path, help="also draw the rows before and after")
    align.add_argument("--seed", type=int, default=0)
    return align


def _barycenter_parser(commands: Any) -> argparse.ArgumentParser:
    text = "average the clouds of several files"
    mean = commands.add_parser("barycenter", help=text, description=text, allow_abbrev=False)
    mean.add_argument("inputs", type=Path, nargs="+", help="tables or arrays")
    mean.add_argument("--output", type=Path, required=True, help="a table or an array")
    mean.add_argument("--weights", type=float, nargs="+", help="one for each file (default: equal)")
    mean.add_argument("--count", type=int, help="its points (default: the smallest file's rows)")
    mean.add_argument("--columns", help=_FIT_FLAGS["columns"])
    mean.add_argument("--epsilon", type=float, help=_FIT_FLAGS["epsilon"])
    mean.add_argument("--seed", type=int, default=0)
    return mean


def _gromov_parser(commands: Any) -> argparse.ArgumentParser:
    text = "match the rows of two files that have different columns"
    match = commands.add_parser("gromov", help=text, description=text, allow_abbrev=False)
    text = "a .pt file for the plan, which the commands plan, labels and fit --plan then read"
    match.add_argument("--output", type=Path, required=True, help=text)
    text = "auto, euclidean, sqeuclidean, cityblock, cosine, ranks, graph or precomputed"
    match.add_argument("--geometry", default="auto", help=f"how to measure distances: {text}")
    for side in ("source", "target"):
        match.add_argument(f"--{side}", type=Path, required=True, help="a table, array or AnnData")
        text = f"the {side}'s features, such as a,b,c (default: all numeric ones)"
        match.add_argument(f"--{side}_columns", help=text)
        text = f"the {side}'s own geometry, or a file with the matrix of its distances"
        match.add_argument(f"--{side}_geometry", help=text)
        match.add_argument(f"--{side}_obsm", help=f"the {side}'s embedding, if it is not --obsm")
        match.add_argument(f"--{side}_labels", help=f"a file with the {side}'s classes")
        text = f"the weight of a KL penalty in place of the {side}'s marginal constraint"
        match.add_argument(f"--{side}_penalty", type=float, help=text)
    match.add_argument("--shared", help="columns that both files have, such as a,b")
    text = "their share of the cost (default: 0.5)"
    match.add_argument("--shared_weight", type=float, default=0.5, help=text)
    match.add_argument("--group_column", help="a column of groups, within which mass stays")
    for flag in ("label_column", "weight_column", "name_column", "max_seconds", "epsilon"):
        kind = str if flag.endswith("column") else float
        match.add_argument(f"--{flag}", type=kind, help=_FIT_FLAGS[flag])
    switches = {
        "use_labels": "let the classes that both files have choose between matchings",
        "unit_rows": "scale each row to length 1 before distances are measured",
        "standardize": "give every column unit variance first",
    }
    for flag, text in switches.items():
        match.add_argument(f"--{flag}", **_SWITCH, help=text)
    match.add_argument("--neighbours", type=int, default=15, help="of each row, in a graph")
    match.add_argument("--components", type=int, help="the axes that stand for the distances")
    match.add_argument("--arcsinh", type=float, help=_FIT_FLAGS["arcsinh"])
    match.add_argument("--picture", type=Path, help="also draw the matching")
    match.add_argument("--seed", type=int, default=0)
    return match


def _chain_parser(commands: Any) -> argparse.ArgumentParser:
    text = "follow the rows of a file from each time to the next"
    chain = commands.add_parser("chain", help=text, description=text, allow_abbrev=False)
    add = chain.add_argument
    add("--input", type=Path, required=True, help="a table or AnnData, or a chain that was saved")
    add("--time_column", help="the column, or the key of obs, with the times")
    add("--growth_column", help="a column of factors of growth in one unit of time; 1 is none")
    for flag in ("columns", "label_column", "name_column"):
        add(f"--{flag}", help=_FIT_FLAGS[flag])
    add("--missing", help="a class that means no label, such as Unknown or -1")
    add("--shares", choices=["fixed", "free"], help="free if types grow by unknown rates")
    for side in ("source", "target"):
        text = f"the weight of a KL penalty in place of each {side}'s marginal constraint"
        add(f"--{side}_penalty", type=float, help=text)
    for flag in ("epsilon", "max_seconds", "arcsinh"):
        add(f"--{flag}", type=float, help=_FIT_FLAGS[flag])
    add("--standardize", **_SWITCH, help="give every column unit variance first")
    add("--output", type=Path, help="a .pt file for the chain, which can then be an --input")
    add("--fates", type=Path, help="a table of each row's descendants' classes at the last time")
    add("--ancestors", type=Path, help="a table of each row's ancestor's class at the first time")
    add("--transitions", type=Path, help="a table of the mass that moves from class to class")
    add("--picture", type=Path, help="draw those flows")
    add("--interpolate", metavar="TIME", help="predict the rows at this time")
    add("--predicted", type=Path, help="the table or array for them")
    add("--count", type=int, help="their number (default: that of the nearest time)")
    add("--debias", **_SWITCH, help="give them as much noise as measured rows have")
    add("--seed", type=int, default=0)
    add("--trusted", action="store_true", help="load your own classes from a saved chain")
    return chain


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("lot", description="Large-scale optimal transport.")
    parser.add_argument("--version", action="version", version=f"lot {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        help="train a plan and a map",
        usage="lot fit [options]",
        description=_FIT_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for flag, text in _FIT_FLAGS.items():
        fit.add_argument(f"--{flag}", help=text)

    def on_a_run(name: str, text: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        command.add_argument("run", type=Path, help="a run folder or a saved transport")
        command.add_argument(
            "--trusted", action="store_true", help="load your own classes from it, which runs code"
        )
        return command

    transform = on_a_run("transform", "map the samples of a file")
    transform.add_argument("--input", type=Path, required=True)
    transform.add_argument("--output", type=Path, required=True, help="its suffix names the format")
    transform.add_argument("--inverse", action="store_true", help="map from target to source")
    text = "draw each row's partner from the plan, in place of the map's answer"
    transform.add_argument("--sample", action="store_true", help=text)
    transform.add_argument("--seed", type=int, default=0, help="seeds those draws")
    transform.add_argument("--output_obsm", help="write AnnData's result to this embedding")
    text = "map every row, though the run took only some by --split_column"
    transform.add_argument("--all_rows", action="store_true", help=text)
    text = "add a column, lot_outside, that is true where a row is unlike the training data"
    transform.add_argument("--flag_outside", action="store_true", help=text)
    text = "whether to smooth an image's change along its edges (default: for a photo in colour)"
    transform.add_argument("--smooth", choices=["true", "false"], help=text)
    tasks = (_align_parser, _barycenter_parser, _gromov_parser, _chain_parser)
    for command in (fit, transform, *(parser_of(commands) for parser_of in tasks)):
        for flag, options in _READING_FLAGS.items():
            command.add_argument(f"--{flag}", **options)
    plan = on_a_run("plan", "list the plan's largest entries: source, target and mass")
    plan.add_argument("--output", type=Path, required=True, help="a table")
    choice = plan.add_mutually_exclusive_group()
    choice.add_argument("--top_k", type=int, help="keep this many matches of each source row")
    choice.add_argument("--mass", type=float, help="keep this share of each row (default: 0.99)")
    labels = on_a_run("labels", "carry the source's classes to the target's rows")
    labels.add_argument("--output", type=Path, required=True, help="a table, .h5ad or .zarr")
    labels.add_argument("--labels", type=Path, help="a file of them (default: the run's own)")
    labels.add_argument("--label_column", help="their column, in that file or in the source")
    labels.add_argument("--missing", help="a class that means no label, such as Unknown or -1")
    labels.add_argument("--input", type=Path, help="the AnnData to copy (default: the target)")
    transitions = on_a_run("transitions", "tabulate the mass that moves from class to class")
    for side in ("source", "target"):
        text = f"a file with the {side}'s classes (default: the run's own)"
        transitions.add_argument(f"--{side}_labels", type=Path, help=text)
    transitions.add_argument("--label_column", help="their column, in those files or in the data")
    transitions.add_argument("--missing", help="a class that means no label, such as Unknown or -1")
    transitions.add_argument("--picture", type=Path, help="also draw a heat map")
    text = "the error in a row's mass that a very large plan may make by skipping pairs; 0 for none"
    for command in (plan, labels, transitions):
        command.add_argument("--tol", type=float, help=text)
    marginals = on_a_run("marginals", "list the mass that each row gives or gets")
    novelty = on_a_run("novelty", "score how unlike anything in the source each target row is")
    for command in (transitions, marginals, novelty):
        command.add_argument("--output", type=Path, required=True, help="a table")
    sample = on_a_run("sample", "map fresh samples of the source")
    sample.add_argument("--count", type=int, default=64)
    sample.add_argument("--output", type=Path, required=True, help="a picture, table or array")
    sample.add_argument("--seed", type=int, default=0)
    export = on_a_run("export", "write the map as a file that runs without lot")
    export.add_argument("--output", type=Path, required=True, help="a .pt2 or .onnx file")
    export.add_argument("--inverse", action="store_true", help="the map from target to source")
    for command in (transform, sample, export):
        command.add_argument("--steps", type=int, help="a flow's Euler steps (default: the run's)")
    text = "one of a run's conditions, such as 2.5, or drug=a,dose=2 for several columns"
    for command in (transform, plan, labels, transitions, marginals, novelty, sample, export):
        command.add_argument("--condition", help=text)
    report = on_a_run("report", "write one page with the verdict, the curves and the pictures")
    report.add_argument(
        "--output", type=Path, help="an .html file (default: the run's report.html)"
    )
    on_a_run("validate", "measure a run afresh, and print the figures as JSON")
    text = "check this machine in about a minute, and print what a bug report needs"
    doctor = commands.add_parser("doctor", help=text, description=text)
    doctor.add_argument("--devices", type=int, help="on each node (default: 1, or the launcher's)")
    doctor.add_argument("--accelerator", default="auto", choices=["auto", "cpu", "cuda"])
    return parser


def main(argv: list[str] | None = None) -> int:
    started = time.monotonic()
    words = sys.argv[1:] if argv is None else argv
    if words[:1] == ["fit"] and not {"-h", "--help"} & set(words):
        # LightningCLI parses these.
        arguments: dict[str, Any] = {"command": "fit", "words": words[1:], "started": started}
    else:
        arguments = vars(_parser().parse_args(words))
    command = arguments.pop("command")
    if (command == "fit" or arguments.get("trusted")) and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # A config may name modules there, as under `python -m`.
    notices = logging.getLogger("lot")
    if not notices.handlers and is_first_on_node():
        notices.addHandler(logging.StreamHandler())
        notices.handlers[0].setFormatter(logging.Formatter("note: %(message)s"))
        notices.handlers[0].addFilter(meter.clear)
        notices.propagate = False
    try:
        with unfinished_runs_noted():
            import_module(f"lot.commands.{command}").run(**arguments)
    except (ValueError, OSError) as error:
        if os.environ.get("LOT_DEBUG"):
            raise
        # Spaces inside a line stay, as they may be those of a path in a command to paste.
        lines = filter(None, map(str.strip, str(error).splitlines()))
        print(f"error: {' '.join(lines)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
