"""Check a study, and spell out its cells."""

import argparse
import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

from lead_jax._app.jobs import recipes
from lead_jax._app.jobs.spec import FLAGS, MAY_BE_CODE, Spec
from lead_jax._app.studies import designs
from lead_jax._app.studies.designs import COSTS, Design
from lead_jax._utils import checks
from lead_jax.data._described import Source

MOST_RUNS = 100_000
_TARGETS = ("loss", "gap", "distance", "gradient_norm")
_GUARANTEE = ("epsilon", "delta", "noise", "colluders")
_NOT_OPTIONS = {"topology", "agents", "axis_name", "mask"}
_FLAGS = {name: flag for name, flag in FLAGS.items() if name not in ("algorithm", "option")}

Settings = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Cell:
    method: str  # Its name in the study.
    algorithm: str
    settings: Settings  # Flags of `run`, and other arguments of the method's function.
    varied: tuple[str, ...]

    @property
    def choice(self) -> Settings:
        return {name: self.settings[name] for name in self.varied}

    @property
    def options(self) -> Settings:
        return {name: value for name, value in self.settings.items() if name not in _FLAGS}

    @property
    def has_a_closed_form(self) -> bool:
        """Whether this is the paper's regression, whose runs go by their distance."""
        return not any(self.settings.get(name) for name in ("data", "l1", "box", "weight_decay"))

    def seed(self, number: int) -> int:
        """`number` counts from the study's first seed."""
        return self.settings.get("seed", 0) + number

    def spec(self, seed: int) -> Spec:
        flags = {name: value for name, value in self.settings.items() if name in _FLAGS}
        flags |= {"seed": self.seed(seed), "option": list(self.options.items())}
        return Spec(**flags)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The fields after `passed_over` are the file's keys. docs/studies.md has them."""

    source: Source
    cells: list[Cell]
    passed_over: dict[str, list[str]]  # For a setting of [run], the methods that lack it.
    seeds: int = 1
    tuning_seeds: int | None = None
    validation: float = 0.1
    compare: tuple[str, ...] = ()
    target: float | None = None
    target_of: str = "loss"
    tune_by: str = "end"
    bandwidth: float = 100.0
    latency: float = 10.0
    step_time: float = 0.0
    hours: float = 48.0
    figures: tuple[Design, ...] = ()
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def quantities(self) -> set[str]:
        """Those that the target or a figure names."""
        return {self.target_of}.union(*(design.y for design in self.figures))


def read(source: Source) -> Plan:
    names = [field.name for field in dataclasses.fields(Plan)[3:]]
    top = {}
    for key, value in source.content.items():
        if _plain(key) in _FLAGS and (key != "target" or isinstance(value, str)):
            raise source.error((key,), f"{key} is a setting of the runs. Put it under [run].")
        name = source.known((key,), "key", _plain(key), [*names, "run", "methods"])
        if name not in ("run", "methods", "figures", "labels"):
            try:
                top[name] = _top_value(name, value)
            except ValueError as error:
                raise source.error((key,), error) from None
    if not (methods := _table(source, "methods")):
        raise ValueError(f"{source.name} has no method. Add a table such as [methods.lead].")
    shared = _grids(source, ("run",), set())
    grids = {name: _method(source, name, shared) for name in methods}
    runs = top.get("seeds", 1) * sum(math.prod(map(len, g.values())) for _, g in grids.values())
    if runs > MOST_RUNS:
        raise ValueError(
            f"{source.name} has {runs:,} runs, and the limit is {MOST_RUNS:,}. Use smaller grids."
        )
    cells = [
        Cell(name, algorithm, dict(zip(grid, values, strict=True)), varied)
        for name, (algorithm, grid) in grids.items()
        for varied in [tuple(key for key in grid if len(grid[key]) > 1)]
        for values in itertools.product(*grid.values())
    ]
    given = dict.fromkeys(key for _, grid in grids.values() for key in grid)
    for name in top.get("compare", ()):
        source.known(("compare",), "setting", name, given | _FLAGS)
    # A setting with one value has one panel, and needs no column.
    compared = (name for name in top.get("compare", ()) if any(name in c.varied for c in cells))
    # These change what is promised, so the best of them is never chosen.
    promised = (name for cell in cells for name in cell.varied if name in _GUARANTEE)
    top["compare"] = tuple(dict.fromkeys([*compared, *promised]))
    if top.get("tune_by", "end") != "end" and "target" not in top:
        raise source.error(("tune_by",), "A cost is that of reaching a target. Add target = ...")
    if all(cell.has_a_closed_form for cell in cells):
        top.setdefault("target_of", "distance")
    top |= {"figures": designs.read_figures(source, methods), "labels": designs.read_labels(source)}
    lacking = {key: [name for name in grids if key not in grids[name][1]] for key in shared}
    return Plan(source, cells, {key: names for key, names in lacking.items() if names}, **top)


def _top_value(name: str, value: Any) -> Any:
    if name in ("seeds", "tuning_seeds"):
        return checks.integer(name, value, 1)
    if name == "compare":
        return tuple(_plain(str(key)) for key in (value if isinstance(value, list) else [value]))
    if name == "target_of":
        return checks.choice("target_of", value, _TARGETS)
    if name == "tune_by":
        return checks.choice("tune_by", value, ["end", *COSTS])
    low = -math.inf if name == "target" else 0
    ends = "()" if name in ("bandwidth", "hours") else "[)"
    checks.number(name, value, low, 1 if name == "validation" else math.inf, ends)
    return float(value)


def _method(source: Source, name: str, shared: dict[str, list]) -> tuple[str, dict[str, list]]:
    keys, table = ("methods", name), _table(source, "methods", name)
    algorithm = table.get("algorithm", name)
    try:
        if not isinstance(algorithm, str):
            raise ValueError("algorithm is one name. Give each method a table of its own.")
        if ".py:" in algorithm:
            algorithm = str(source.folder / algorithm)
        takes = recipes.accepted(algorithm := recipes.checked(algorithm))
    except (ValueError, OSError) as error:
        raise source.error((*keys, "algorithm"), error) from None

    def applies(setting: str) -> bool:
        return recipes.applies(setting, algorithm)

    if recipes.takes_any_keyword(algorithm):
        takes |= set(map(_plain, table))
    own = _grids(source, keys, takes - _NOT_OPTIONS)
    for key in table:
        if not applies(_plain(key)):
            raise source.error((*keys, key), f"{name} has no {key}. Leave it out.")
    return algorithm, {key: values for key, values in (shared | own).items() if applies(key)}


def _grids(source: Source, keys: tuple[str, ...], options: set[str]) -> dict[str, list]:
    grids = {}
    for key, value in _table(source, *keys).items():
        if key == "algorithm" and keys[0] == "methods":
            continue
        name = source.known((*keys, key), "key", _plain(key), [*_FLAGS, *sorted(options)])
        flag: Mapping[str, Any] = _FLAGS.get(name, {})
        takes_list = "nargs" in flag or flag.get("action") == "append"
        is_grid = isinstance(value, list) and (not takes_list or list in map(type, value))
        if not (values := value if is_grid else [value]):
            raise source.error((*keys, key), f"The grid of {key} is empty. Give it a value.")
        try:
            values = [_converted(source, name, value) if flag else value for value in values]
        except (ValueError, TypeError, argparse.ArgumentTypeError) as error:
            raise source.error((*keys, key), f"{key} cannot be {value!r}: {error}") from None
        distinct = [value for i, value in enumerate(values) if value not in values[:i]]
        grids[name] = distinct
    return grids


def _converted(source: Source, name: str, value: Any) -> Any:
    """What the parser would make of the value on a command line."""
    flag = FLAGS[name]

    def one(value: Any) -> Any:
        if isinstance(value, bool | list | Mapping):
            raise ValueError("expected a number or text")
        value = flag.get("type", str)(str(value))
        return checks.choice(name, value, flag["choices"]) if "choices" in flag else value

    if flag.get("action") == "store_true":
        if not isinstance(value, bool):
            raise ValueError("expected true or false")
        return value
    if "nargs" in flag:
        low, high = map(one, value)
        return [low, high]
    if flag.get("action") == "append":
        return list(map(one, value if isinstance(value, list) else [value]))
    value = one(value)
    is_path = name in ("data", "test") and not value.startswith(("tfds:", "~"))
    is_path |= name in ("problem", "topology") and (source.folder / value).is_file()
    is_path |= name in MAY_BE_CODE and ".py:" in value
    return str(source.folder / value) if is_path else value


def _table(source: Source, *keys: str) -> Mapping[str, Any]:
    table = functools.reduce(lambda node, key: node.get(key, {}), keys, source.content)
    if not isinstance(table, Mapping):
        raise source.error(keys, f"Expected a table, under the heading [{'.'.join(keys)}].")
    return table


def _plain(key: str) -> str:
    return str(key).lstrip("-").replace("-", "_")
