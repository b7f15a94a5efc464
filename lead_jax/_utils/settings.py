"""Compare the settings of two runs, or of two sites."""

import json
import math
import statistics
from collections.abc import Mapping
from typing import Any, TypeGuard


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str:
    """The settings that differ, in words. A key that only one side has is a newer option."""
    ours = json.loads(json.dumps(ours))
    names = [name for name in ours if name in theirs and not _same(ours[name], theirs[name])]
    return "; ".join(
        f"{name} is {_shown(ours[name])} here, {_shown(theirs[name])} there" for name in names
    )


def _is_a_response(value: object) -> TypeGuard[dict[str, Any]]:
    """What a function made of fixed numbers, which may round differently on another machine."""
    return isinstance(value, dict) and set(value) - {"tolerance"} == {"response"}


def _same(ours: object, theirs: object) -> bool:
    if _is_a_response(ours) and _is_a_response(theirs):
        pairs = zip(ours["response"], theirs["response"], strict=False)
        tolerance = ours.get("tolerance", 1e-5)
        return all(math.isclose(a, b, rel_tol=tolerance, abs_tol=1e-12) for a, b in pairs)
    return ours == theirs


def _shown(value: object) -> str:
    if _is_a_response(value):
        return f"one that measures {statistics.median_high(value['response']):.5g}"
    return f"{value!s:.200}"
