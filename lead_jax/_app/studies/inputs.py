"""The user's code behind a run, and the other files that this code has read."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

from lead_jax._app.jobs.spec import MAY_BE_CODE, Spec
from lead_jax._problems import user_code
from lead_jax._problems.user_code.reads import digest_on_disk
from lead_jax._problems.user_code.scripts import Script

Digests = dict[str, str | None]  # By the path from the code's own folder.


@dataclasses.dataclass(frozen=True)
class Inputs:
    """Both attributes go by the setting that names the code, such as `algorithm`.

    Attributes:
        fingerprints: They belong in a run's key. What the code reads is known only afterwards, so
            that is stored with the run, and compared when the run is wanted again.
    """

    scripts: Mapping[str, Script] = dataclasses.field(default_factory=dict)
    fingerprints: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, spec: Spec, algorithm: str, folder: Path = Path()) -> "Inputs":
        named = {name: getattr(spec, name) for name in MAY_BE_CODE} | {"algorithm": algorithm}
        named = {name: value for name, value in named.items() if user_code.is_user_code(value)}
        scripts = {name: user_code.script_of(value) for name, value in named.items()}
        # Two copies of one file may each read their own neighbours, so the place counts too.
        places = {name: os.path.relpath(scripts[name].path, folder.resolve()) for name in named}
        return cls(scripts, {n: f"{places[n]} {user_code.fingerprint(named[n])}" for n in named})

    def read_so_far(self) -> dict[str, Digests]:
        found = {}
        for name, script in self.scripts.items():
            if changed := sorted(script.reads.changed):
                raise ValueError(
                    f"{changed[0]} changed while {script.path.name} was reading it, so the runs"
                    " would mix two versions. Run the same command again."
                )
            digests = sorted(script.reads.digests.copy().items())
            found[name] = {os.path.relpath(path, script.path.parent): d for path, d in digests}
        return found

    def match(self, stored: Mapping[str, Digests]) -> bool:
        """Whether the files that a stored run read are still the same."""
        for name, script in self.scripts.items():
            for relative, digest in stored.get(name, {}).items():
                path = (script.path.parent / relative).resolve()
                if path not in script.reads.digests:
                    script.reads.note(path, digest_on_disk(path))
                if script.reads.digests[path] != digest:
                    return False
        return True
