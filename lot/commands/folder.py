"""The run folder, and the logger that fills it."""

import csv
import glob
import io
import itertools
import json
import shutil
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from PIL import Image
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities import rank_zero_only

from lot.commands.advice import command
from lot.io.archive import CONFIG_FILE, TRANSPORT_FILE
from lot.io.atomic import replacing, write_text
from lot.io.formats.base import notices
from lot.training.stage import Stage

SUMMARY_FILE, METRICS_FILE, REPORT_FILE = "summary.json", "metrics.csv", "report.html"
CHECKPOINTS = "checkpoints"
PLAN_FILE = f"{CHECKPOINTS}/plan.pt"  # A plan from another run, until this one has a transport.
EARLIER = "earlier"
STAGE_TITLES = {
    "dual": "the plan",
    "map": "the map",
    "inverse_map": "the inverse map",
    "refine": "the map's refinement",
    "inverse_refine": "the inverse map's refinement",
}
_JOB_FILE = f"{CHECKPOINTS}/job"
_FLUSH_SECONDS = 2  # The file is written whole, so not for every row.


def is_finished(folder: Path) -> bool:
    return (folder / SUMMARY_FILE).exists()


def section_of(stage: str) -> str:
    """Its key in the config, which the two directions share."""
    return stage.removeprefix("inverse_")


def checkpoint_path(folder: Path, stage: str) -> Path:
    return folder / CHECKPOINTS / f"{stage}.ckpt"


def checkpointed_stages(folder: Path) -> list[str]:
    return [stage for stage in STAGE_TITLES if checkpoint_path(folder, stage).exists()]


def keep_earlier(folder: Path) -> Path:
    """Copy the run as it stands to a run folder inside it."""
    places = (folder / EARLIER / str(number) for number in itertools.count(1))
    place = next(one for one in places if not one.exists())
    with replacing(place) as partial:
        partial.mkdir()
        files = (CONFIG_FILE, SUMMARY_FILE, METRICS_FILE, REPORT_FILE, TRANSPORT_FILE)
        for name in (*files, CHECKPOINTS, "figures", "recoloured", "recoloured.png"):
            if (folder / name).is_dir():
                shutil.copytree(folder / name, partial / name)
            elif (folder / name).exists():
                shutil.copy2(folder / name, partial)
    return place


def require_unused(out: str | None) -> None:
    if out is not None and Path(out).exists() and (Path(out).is_file() or any(Path(out).iterdir())):
        remedy = "choose another --out"
        if (Path(out) / CONFIG_FILE).exists() and not is_finished(Path(out)):
            remedy += f", or continue that run with: {command('fit', '--resume', out)}"
        raise FileExistsError(f"{out} already exists and is not an empty folder; {remedy}")


def claim(out: str | None, name: str) -> Path:
    """Make a folder that no other run has, even one that starts at the same moment."""
    require_unused(out)
    for number in itertools.count(1):
        folder = Path(out) if out else Path("runs") / f"{name}-{number}"
        try:
            folder.mkdir(parents=True, exist_ok=out is not None)
            (folder / CHECKPOINTS).mkdir()
        except FileExistsError:
            require_unused(out)
        else:
            break
    (folder / "figures").mkdir()
    return folder


def sign(folder: Path, job: str | None) -> None:
    if job:
        write_text(job, folder / _JOB_FILE)


def left_by(job: str, out: str | None, name: str) -> Path | None:
    """The folder that an earlier start of the same job signed."""
    for folder in [Path(out)] if out else Path("runs").glob(f"{glob.escape(name)}-*"):
        if (file := folder / _JOB_FILE).is_file() and file.read_text(encoding="utf-8") == job:
            return folder
    return None


def as_json(figures: dict[str, Any]) -> str:
    """Strict JSON, which has null but no NaN."""
    return json.dumps(json.loads(json.dumps(figures), parse_constant=lambda _: None), indent=2)


class FolderLogger(Logger):
    """Writes `metrics.csv` and `figures/`. Lightning's CSVLogger would erase them on a resume."""

    name = version = ""
    _locked = False

    def __init__(self, folder: Path) -> None:
        self.folder, self.rows, self._saved_at = folder, [], 0.0
        if (folder / METRICS_FILE).exists():
            with (folder / METRICS_FILE).open(newline="", encoding="utf-8") as file:
                self.rows = list(csv.DictReader(file))

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """They are in config.yaml."""

    @rank_zero_only
    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        # Lightning's own count of steps is one behind, and slips further at each resume.
        progress = self.stage.progress
        row = {"step": progress.position, f"{self.stage.name}/seconds": progress.clock, **metrics}
        self.rows.append({key: value for key, value in row.items() if key != "epoch"})
        if time.monotonic() - self._saved_at > _FLUSH_SECONDS:
            self.flush()

    def follow(self, stage: Stage, step: int) -> None:
        """Log `stage` from `step` on; what a killed run logged after that will come again."""
        self.stage, key = stage, f"{stage.name}/seconds"
        self.rows = [row for row in self.rows if not row.get(key) or int(row["step"]) <= step]

    @rank_zero_only
    def log_image(self, key: str, images: list[Image.Image], step: int | None = None) -> None:
        """The latest picture of each key."""
        file = self.folder / "figures" / f"{key}.png"
        try:
            with replacing(file) as partial:
                images[0].save(partial)
        except PermissionError:
            notices.warning(f"{file} is an earlier picture, as it could not be replaced")

    def finalize(self, status: str) -> None:
        self.flush()
        if self._locked:
            notices.warning(f"{METRICS_FILE} lacks the last rows, as it could not be replaced")

    @rank_zero_only
    def flush(self) -> None:
        text = io.StringIO()
        names = list(dict.fromkeys(["step", *(name for row in self.rows for name in row)]))
        writer = csv.DictWriter(text, names, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        # On Windows a spreadsheet that shows the file locks it. The next flush writes all rows.
        self._locked = True
        with suppress(PermissionError):
            write_text(text.getvalue(), self.folder / METRICS_FILE)
            self._locked = False
        self._saved_at = time.monotonic()
