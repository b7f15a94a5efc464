"""`lead-jax run` with no arguments, from its start to its exit.

To compare with another version, set LEAD_JAX_OTHER to a checkout of it.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.benchmarks.timing import Contender, compare


def main() -> None:
    def command(checkout: str | Path, cache: str | None) -> None:
        with tempfile.TemporaryDirectory() as empty:
            own = os.environ | {"XDG_CACHE_HOME": cache or empty}
            words = [sys.executable, "-m", "lead_jax", "run"]
            subprocess.run(words, cwd=checkout, env=own, capture_output=True, check=True)

    here, contenders = Path(__file__).parents[2], dict[str, Contender]()
    with tempfile.TemporaryDirectory() as cache:
        if other := os.environ.get("LEAD_JAX_OTHER"):
            contenders["The other version"] = functools.partial(command, other, cache)
        contenders["The first time"] = functools.partial(command, here, None)
        contenders["The second time"] = functools.partial(command, here, cache)
        compare("lead-jax run", contenders, repeats=3)
