"""A `lead-jax site` process for each of some names, on loopback."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from lead_jax._federation.identity import authority
from lead_jax._federation.identity.enrolment import Applicant
from lead_jax._utils.ports import loopback_addresses
from lead_jax.topology import Topology


def make_kits(folder: Path, names: Sequence[str], graph: Topology | None = None) -> list[Path]:
    authority.create(folder, list(map(Applicant, names, loopback_addresses(len(names)))), graph)
    return [folder / name for name in names]


def at_sites(folder: Path, names: Sequence[str], data: str, *flags: str) -> int:
    """`data` has {} for a site's name, which is also its --out. Returns the peak memory in kB."""
    make_kits(folder / "kits", names)
    command = [sys.executable, "-m", "lead_jax", "site", "--wait", "300", *flags]
    with (folder / "log").open("w") as log:
        own = ([f"kits/{name}", "--data", data.format(name), "--out", name] for name in names)
        sites = [subprocess.Popen(command + o, cwd=folder, stdout=log, stderr=log) for o in own]
        ends = [os.wait4(site.pid, 0) for site in sites]
    if any(status for _, status, _ in ends):
        raise RuntimeError((folder / "log").read_text()[-3000:])
    return max(usage.ru_maxrss for *_, usage in ends)
