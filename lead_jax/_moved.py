"""Modules of release 537f6d8 that now live elsewhere stay importable under their old names."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

HOMES = {
    "agents": "_core.agents",
    "cli": "_app.cli",
    **{
        f"cli.{name}": f"_app.jobs.{name}"
        for name in ("arguments", "job", "output", "placement", "training")
    },
    "optimizer": "_core.optimizer",
    "options": "_core.options",
    "problems": "_problems",
    "reproduction": "_app.reproduction",
    "saved_model": "_problems.saved_model",
    "simulation": "_training",
    "variance_reduction": "_core.variance_reduction",
}


class Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:  # type: ignore[override]
        package, first, *rest = [*name.split("."), ""]
        if package != "lead_jax" or first not in HOMES:
            return None
        within = name.removeprefix("lead_jax.")
        home = f"{package}.{HOMES.get(within) or '.'.join([HOMES[first], *rest[:-1]])}"
        return ModuleSpec(name, self, origin=home) if importlib.util.find_spec(home) else None

    def exec_module(self, module: ModuleType) -> None:
        home = str(module.__spec__ and module.__spec__.origin)
        sys.modules[module.__name__] = importlib.import_module(home)


def attribute(name: str) -> ModuleType:
    if name not in HOMES:
        raise AttributeError(f"module 'lead_jax' has no attribute {name!r}")
    return importlib.import_module(f"lead_jax.{name}")
