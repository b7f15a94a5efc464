"""The figures that a study's file asks for, and its words for them."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from matplotlib import cbook
from matplotlib.mathtext import MathTextParser

from lead_jax._utils import checks
from lead_jax.data._described import Source

# What a figure or a table calls each cost, and the curve that holds it.
COSTS = {"steps": "step", "gradients": "gradients", "bytes": "bytes_sent", "seconds": "seconds"}
ACROSS = COSTS | {"bits": "bits", "exchanges": "exchanges"}
QUANTITIES = ("loss", "gap", "distance", "gradient_norm", "consensus_error", "compression_error")
_MOST_FIGURES = 100
_INCHES = (1.5, 20)


@dataclasses.dataclass(frozen=True)
class Design:
    """Its fields are the keys of a table under `[figures]`. None leaves one to the study."""

    name: str
    y: tuple[str, ...] = ()
    x: tuple[str, ...] = ("steps",)
    methods: tuple[str, ...] = ()
    title: str = ""
    xlabel: str | None = None
    ylabel: str | None = None
    xscale: str | None = None
    yscale: str | None = None
    width: float | None = None
    height: float | None = None


def read_figures(source: Source, methods: Mapping[str, Any]) -> tuple[Design, ...]:
    tables = source.content.get("figures", {})
    if not isinstance(tables, Mapping) or not all(isinstance(t, Mapping) for t in tables.values()):
        raise source.error(("figures",), "Give each figure a table, such as [figures.gap].")
    if len(tables) > _MOST_FIGURES:
        raise source.error(("figures",), f"The limit is {_MOST_FIGURES} figures.")
    keys, designs = [field.name for field in dataclasses.fields(Design)[1:]], []
    for name, table in tables.items():
        if not re.fullmatch(r"\w[\w-]{0,99}", name):
            advice = "A figure's name is that of its files. Use letters, digits, - and _."
            raise source.error(("figures", name), advice)
        values = {}
        for key, value in table.items():
            source.known(("figures", name, key), "key", key, keys)
            try:
                values[key] = _value(key, value, methods)
            except ValueError as error:
                raise source.error(("figures", name, key), error) from None
        designs.append(Design(name, **values))
    return tuple(designs)


def read_labels(source: Source) -> dict[str, str]:
    labels = source.content.get("labels", {})
    if not isinstance(labels, Mapping):
        raise source.error(("labels",), "Expected a table, under the heading [labels].")
    for key, text in labels.items():
        try:
            _label(text)
        except ValueError as error:
            raise source.error(("labels", key), error) from None
    return dict(labels)


def _value(key: str, value: Any, methods: Mapping[str, Any]) -> Any:
    if known := {"x": ACROSS, "y": QUANTITIES, "methods": methods}.get(key):
        names = value if isinstance(value, list) else [value]
        if not names:
            raise ValueError(f"{key} is empty. Give it a value.")
        kind = "method" if key == "methods" else "quantity"
        return tuple(dict.fromkeys(checks.choice(kind, name, known) for name in names))
    if key in ("xscale", "yscale"):
        return checks.choice("scale", value, ["linear", "log"])
    if key in ("width", "height"):
        checks.number(f"{key}, in inches,", value, *_INCHES, "[]")
        return float(value)
    return _label(value)


def _label(text: Any) -> str:
    """A formula that cannot be drawn would otherwise fail only after the last run."""
    if not isinstance(text, str):
        raise ValueError(f"A label is text in quotes, got {text!r}.")
    try:
        for line in filter(cbook.is_math_text, text.splitlines()):
            MathTextParser("path").parse(line)
    except ValueError:
        raise ValueError(
            f"The formula in {text!r} cannot be drawn. Put it in single quotes, so that each"
            r" backslash stays, and write a plain dollar sign as \$."
        ) from None
    return text
