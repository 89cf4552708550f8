"""The commands that follow a verdict's advice, where the run that it judges can go on."""

from pathlib import Path

from lot.commands.advice import command
from lot.commands.places import written_config
from lot.results.conditional import Fitted
from lot.results.transport import Transport

_RAISED = 2  # The factor on a budget that was too small.


def remedies(folder: Path, transport: Fitted, advice: list[str]) -> list[str]:
    """A line for each flag that the advice names and that `--resume` can act on."""
    config = written_config(folder)
    own_plan = not config["plan"]
    budgets = {
        "--dual.max_steps": own_plan and isinstance(transport, Transport) and transport.plan.steps,
        "--max_seconds": own_plan and config["max_seconds"],
        "--map.max_steps": transport.map_steps,
    }
    values: dict[str, object] = {
        flag: _RAISED * budget for flag, budget in budgets.items() if budget
    }
    if not transport.recipe.refine:
        values["--refine"] = "true"
    lines = []
    for flag, value in values.items():
        if any(flag in sentence for sentence in advice):
            words = ["fit", "--resume", folder, flag, value]
            # The run's other limits would end the further training at once.
            if config["max_seconds"] and flag != "--max_seconds":
                words += ["--max_seconds", "null"]
            if flag.endswith("max_steps") and config["trainer"].get("max_steps", -1) >= 0:
                words += ["--trainer.max_steps", value]
            lines.append(f"To try {flag}: {command(*words)}")
    return lines
