"""Find the source files that a user's file imports, without running any of them."""

import ast
import site
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import NamedTuple

_PACKAGE = Path(__file__).parents[2]


class Sources(NamedTuple):
    contents: dict[Path, bytes]  # The file itself comes first.
    modules: set[str]  # The top-level names under which the others are imported.


def is_installed(path: str | Path) -> bool:
    homes = (sys.prefix, sys.base_prefix, site.getusersitepackages(), _PACKAGE)
    return any(Path(path).is_relative_to(home) for home in homes)


def find(path: Path) -> Sources:
    """The file, and all that it imports from outside the installed packages."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no Python file {path}. Check the path.")
    folders = [str(path.parent), *(folder for folder in sys.path if not is_installed(folder))]
    found, waiting = Sources({}, set()), [path]
    while waiting:
        file = waiting.pop(0)
        if file in found.contents:
            continue
        found.contents[file] = source = file.read_bytes()
        for name in sorted(_imports(source) - {"lead_jax", *sys.stdlib_module_names}):
            if spec := PathFinder.find_spec(name, folders):
                package = spec.submodule_search_locations or ()
                files = [one for folder in package for one in sorted(Path(folder).rglob("*.py"))]
                waiting += map(Path.resolve, files if package else [Path(spec.origin or "")])
                found.modules.add(name)
    return found


def _imports(source: bytes) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # Importing it will say why, if it is ever imported.
        return set()
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [n.module or "" for n in nodes if isinstance(n, ast.ImportFrom) and not n.level]
    return {name.partition(".")[0] for name in names}
