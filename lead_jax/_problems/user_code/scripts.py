"""Run a user's file with imports of its own, so that two folders may each have a `settings.py`."""

import builtins
import contextlib
import importlib
import itertools
import sys
import threading
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from lead_jax._problems.user_code import reads, sources

_one_at_a_time = threading.RLock()  # Python has one table of modules, and one search path.
_numbers = itertools.count()


class Script:
    """A user's file as it was when it ran.

    Its helpers are in `sys.modules` only while it imports. In that time this object is their
    finder and their loader.

    Attributes:
        digest: Of its source, and of the sources that its import statements name.
        reads: Those sources, and every other file that the code has read so far.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.reads = path, reads.Reads()
        self._sources, self._helper_names = sources.find(path)
        self.digest = reads.digest_of(b"\0".join(self._sources.values()))
        for file, source in self._sources.items():
            self.reads.note(file, reads.digest_of(source))
        self._builtins = vars(builtins) | {"__import__": self._import, reads.MARK: self.reads}
        self._helpers: dict[str, ModuleType] = {}
        self._search_path = [str(path.parent)]  # With what the code itself adds to `sys.path`.
        self._importing_thread: int | None = None

        self.module = ModuleType(f"_lead_jax_user_{next(_numbers)}_{path.stem}")
        self.module.__file__ = str(path)
        sys.modules[self.module.__name__] = self.module
        importlib.invalidate_caches()
        with self._own_imports():
            self.exec_module(self.module)

    def is_current(self) -> bool:
        on_disk = {path: reads.digest_on_disk(path) for path in self.reads.digests}
        return on_disk == self.reads.digests and not self.reads.changed

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        if threading.get_ident() != self._importing_thread:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or not _is_the_users(spec):
            return None
        self._helper_names.add(name.partition(".")[0])
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = self  # type: ignore[assignment]
        return spec

    def create_module(self, _: ModuleSpec) -> None:
        """Python then makes a plain module."""

    def exec_module(self, module: ModuleType) -> None:
        """From the source, since a .pyc misses an edit that keeps the file's size and second."""
        file = Path(module.__file__ or "").resolve()
        source = self._sources[file] if file in self._sources else file.read_bytes()
        self.reads.note(file, reads.digest_of(source))
        vars(module)["__builtins__"] = self._builtins
        exec(compile(source, file, "exec"), vars(module))

    def _import(self, *arguments: Any, **options: Any) -> ModuleType:
        """An import statement may stand in a function, and run long after the file did."""
        with self._own_imports():
            return builtins.__import__(*arguments, **options)

    @contextlib.contextmanager
    def _own_imports(self) -> Iterator[None]:
        with _one_at_a_time:
            if self._importing_thread is not None:
                yield
                return
            others, usual_path = self._take_out_the_helpers(), list(sys.path)
            sys.modules.update(self._helpers)
            sys.path[:0] = self._search_path
            sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
            self._importing_thread = threading.get_ident()
            try:
                yield
            finally:
                self._importing_thread = None
                sys.meta_path.remove(self)
                added = [folder for folder in sys.path if folder not in usual_path]
                self._search_path = list(dict.fromkeys([*added, *self._search_path]))
                sys.path[:] = usual_path
                self._helpers = self._take_out_the_helpers()
                sys.modules.update(others)

    def _take_out_the_helpers(self) -> dict[str, ModuleType]:
        names = [name for name in list(sys.modules) if name.partition(".")[0] in self._helper_names]
        specs = {name: getattr(sys.modules[name], "__spec__", None) for name in names}
        return {n: sys.modules.pop(n) for n, spec in specs.items() if spec and _is_the_users(spec)}


def _is_the_users(spec: ModuleSpec) -> bool:
    places = [spec.origin] if spec.has_location else list(spec.submodule_search_locations or ())
    return bool(places) and not any(sources.is_installed(place or "") for place in places)
