"""Argument checks, whose messages name the cause and the fix."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import numpy as np


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if getattr(value, "shape", None) == () and not isinstance(value, jax.core.Tracer):
        value = value.item()
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} decides the shapes of a step, so it cannot be swept or traced.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    if not low <= int(value) <= high:
        span = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {span}, got {value}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float = math.inf, ends: str = "[)") -> None:
    """Check a scalar against an interval. A traced value, as in a sweep, passes."""
    if isinstance(value, jax.core.Tracer):
        return
    array = np.asarray(value)
    if array.shape != () or array.dtype.kind not in "fiuV":
        raise ValueError(f"{name} must be a single number, got {value!r}.")
    above = low <= float(array) if ends[0] == "[" else low < float(array)
    below = float(array) <= high if ends[1] == "]" else float(array) < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value}.")


def number_or_schedule(
    name: str, value: Any, low: float, high: float = math.inf, ends: str = "[)"
) -> None:
    if not callable(value):
        number(name, value, low, high, ends)


def choice(kind: str, name: str, known: Iterable[str]) -> str:
    known = list(known)
    if name in known:
        return name
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
    raise ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed}.")


def optional_module(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which failed to load ({error}). In a clone of lead-jax, run"
            f' `pip install ".[{extra}]"`, or `uv run --extra {extra} ...`.'
        ) from error
