"""Answer Ctrl-C with one line while the `lead-jax` command is still importing JAX.

The package's imports run before any of the command's code, so this acts as it is imported.
"""

import os
import signal
import sys
import threading
from pathlib import Path


def _is_the_command() -> bool:
    """Python has not yet put the module's path in `argv` while it imports for `-m`."""
    program = Path(sys.argv[0] if sys.argv else "").stem
    return program == "lead-jax" or (
        program == "-m" and "lead_jax" in sys.orig_argv[: 1 - len(sys.argv) or None]
    )


def _leave(*_: object) -> None:
    """Nothing has been written yet, and an extension module may swallow a KeyboardInterrupt."""
    os.write(2, b"Interrupted.\n")
    os._exit(130)


def end() -> None:
    """From here on, Ctrl-C raises KeyboardInterrupt."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if (
    _is_the_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, _leave)
