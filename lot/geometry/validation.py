"""Checks of the numbers that users give as options."""

import math


def require_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not (hasattr(value, "__float__") and 0 < float(value) < math.inf):
            raise ValueError(f"{name} must be a positive, finite number, not {value!r}")


def require_step_limit(max_steps: int | None) -> None:
    if max_steps is not None and max_steps < 0:
        raise ValueError(f"max_steps must not be negative, not {max_steps}")
