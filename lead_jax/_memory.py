"""Refuse work that cannot fit in memory, before it starts."""

import os
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_bytes() -> float:
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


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
