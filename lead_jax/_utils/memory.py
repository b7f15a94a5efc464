"""Refuse work that cannot fit in memory, before it starts."""

import os
from collections.abc import Iterator
from pathlib import Path

import jax


def host_bytes() -> float:
    limits = [float("inf"), *cgroup_limits(Path("/"))]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of this process's group and of every group above it, in cgroup v1 and v2."""
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(group[1:])
        for folder in (own, *own.parents):
            path = root / "sys/fs/cgroup" / controllers / folder / name
            if path.exists() and (text := path.read_text().strip()).isdigit():
                yield int(text)


def device_bytes(devices: int = 1) -> float:
    """The memory of this many local devices. Virtual CPU devices share the host's."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats["bytes_limit"] * devices if "bytes_limit" in stats else host_bytes()


def require(needed: float, available: float, what: str, fix: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} needs at least {needed / 2**30:,.1f} GiB, and there are"
            f" {available / 2**30:,.1f} GiB. {fix}"
        )
