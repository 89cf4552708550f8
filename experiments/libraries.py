"""lot's own table sniffer and optimizer against libraries that do the same jobs."""

import argparse
import itertools
import logging
import random
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import lot
from experiments.common import Table, timed
from lot.io.formats.base import ReadOptions
from lot.io.formats.dialect import sniff
from lot.training.quiet import train_quietly
from lot.training.stage import Stage

_NAMES = ("größe", "CD4", "µm", "année", "x", "FSC-A", "T (°C)", "cell size")
_GREEK_NAMES = ("IFNγ", "TNFα", "CD8β")  # noqa: RUF001
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
_EXTRAS, _NOTES = (None, "title", "notes"), ("naïve T cell", "5 µg ± 2", "Müller's lab", "ok")
_MARKS = ((",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."))


def tables() -> None:
    import charset_normalizer
    import clevercsv

    logging.disable(logging.WARNING)
    rng, known = random.Random(0), ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
    cases = list(itertools.product(_ENCODINGS, _MARKS, (True, False), (2, 3, 8), (3, 200), _EXTRAS))
    wrong = dict.fromkeys(["lot", "clevercsv", "charset-normalizer", "that, on lot's encodings"], 0)
    seconds = np.zeros(2)
    for encoding, (delimiter, decimal), header, width, rows, extra in cases:
        cells = [[f"{rng.gauss(0, 9):.2f}" for _ in range(width)] for _ in range(rows)]
        names = _NAMES if encoding == "cp1252" else _NAMES + _GREEK_NAMES
        cells = [rng.sample(names, width)] * header + cells
        notes = [[rng.choice(_NOTES)] * (extra == "notes") for _ in cells]
        lines = [delimiter.join(row + note) for row, note in zip(cells, notes, strict=True)]
        text = "Export of 3 May\n" * (extra == "title") + "\n".join(lines).replace(".", decimal)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "table.csv")).write_bytes(contents := text.encode(encoding))
            ours_took, ours = timed(partial(sniff, path, ReadOptions()))
        theirs_took, theirs = timed(partial(clevercsv.Sniffer().sniff, text, list("\t;|, ")))
        seconds += np.array([ours_took, theirs_took])
        wrong["lot"] += (contents.decode(ours.encoding), ours.delimiter) != (text, delimiter)
        wrong["clevercsv"] += not theirs or theirs.delimiter != delimiter
        for name, among in zip(list(wrong)[2:], (None, known), strict=True):
            guess = charset_normalizer.from_bytes(contents, cp_isolation=among).best()
            wrong[name] += str(guess).lstrip("\ufeff") != text
    Table(f"Misread, of {len(cases)} tables", list(wrong)).row(*wrong.values())
    print(f"clevercsv takes {seconds[1] / seconds[0]:.1f} times as long as all of lot's sniffing")


def optimizers() -> None:
    import heavyball
    import pytorch_optimizer

    # Compiling for each shape of layer takes heavyball minutes.
    heavyball.utils.compile_mode = None
    shared = {"betas": (0.9, 0.99), "shampoo_beta": 0.985, "precondition_frequency": 40}
    rivals: dict[str, Any] = {
        "lot": Stage.configure_optimizers,
        "pytorch-optimizer": lambda stage: pytorch_optimizer.SOAP(
            stage.parameter_groups(3e-3), weight_decay=0, max_precondition_dim=300, **shared
        ),
        "heavyball": lambda stage: heavyball.SOAP(
            stage.parameter_groups(3e-3), weight_decay=0, merge_dims=False, **shared
        ),
    }
    table = Table("L2-UVP after 3,000 steps of refinement", ["D", "Seed", "SOAP", "UVP", "Seconds"])
    for seed, dim in itertools.product((0, 1), (2, 16)):
        data = lot.W2BenchmarkDataModule(f"$LOT_DATA_DIR/w2/d{dim}.npz")
        data.seed, start = seed, lot.fit(*data.measures, regularizer="l2", max_steps=300, seed=seed)
        for name, configure in rivals.items():
            kind = type("Rival", (lot.RefinementModule,), {"configure_optimizers": configure})
            module, began = kind(start, max_steps=3000), time.process_time()
            train_quietly(module, data, torch.device("cpu"))
            seconds, scores = time.process_time() - began, lot.MapError().summarize
            table.row(dim, seed, name, scores(module.transport, data)["l2_uvp"], seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["tables", "optimizers"])
    {"tables": tables, "optimizers": optimizers}[parser.parse_args().part]()
