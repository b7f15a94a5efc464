"""Atomic, versioned checkpoints, which resume on any number of devices or processes.

docs/formats.md describes the format. With several processes, all must make each call, and the
folder must be on a file system that they share.
"""

import contextlib
import dataclasses
import hashlib
import json
import logging
import os
import re
import shutil
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jax.experimental import multihost_utils

from lead_jax import distributed
from lead_jax._core.periods import as_stored, had_the_earlier_period
from lead_jax._training import portable
from lead_jax._training.loop import History
from lead_jax._training.state import State
from lead_jax._utils import checks, files
from lead_jax._utils.settings import differences
from lead_jax._utils.version import VERSION
from lead_jax.base import PyTree

__all__ = ["restore", "save"]

_VERSION = 2
_KEPT = 2
_OF_THE_PERIOD = {
    "compression",
    *(f"optimizer's {n}" for n in ("every", "dual_rate", "outer_momentum")),
}

# orbax warns at each save that it has nothing to merge in a format that is not used here.
logging.getLogger("absl").addFilter(lambda record: "Skipping merge of OCDBT" not in str(record.msg))


class _Damaged(Exception):
    pass


def save(
    folder: str | os.PathLike[str],
    state: PyTree,
    history: History | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    step: int | None = None,
) -> None:
    """Add a checkpoint, and keep the one before it. A state that holds a NaN is refused.

    Args:
        folder: Holds the checkpoints of one run.
        state: A `State`, whose data is left out. Or any pytree of your own loop, such as
            `(params, opt_state)`, a flax `TrainState` or NNX's `(model, optimizer)`, which resumes
            on the same placement.
        history: The curves so far.
        settings: JSON values that `restore` must be given too, such as the run's seed.
        optimizer: With a tuple that starts with the model, has `restore` compare its settings.
        step: Names the checkpoint. By default the optimizer's count.

    Examples:
        >>> from lead_jax import checkpoint
        >>> checkpoint.save("saved", {"w": jnp.arange(3.0)}, step=7)
        >>> tree, _ = checkpoint.restore("saved", {"w": jnp.zeros(3)})
        >>> tree["w"].tolist()
        [0.0, 1.0, 2.0]
    """
    import orbax.checkpoint as ocp

    root, saved = files.local_folder(folder).absolute(), portable.of(state, optimizer)
    step = saved.step() if step is None else checks.integer("step", step, 0, 10**10 - 1)
    fingerprint, arrays = {**saved.describe(), **(settings or {})}, saved.export()
    checksums, finite = portable.inspect(arrays, infinity_is_sound=not isinstance(state, State))
    if not finite:
        raise FloatingPointError(
            f"The state at step {step} holds a NaN or an infinity, so it was not saved."
            " Earlier checkpoints are untouched."
        )
    for path in _checkpoints(root)[:1]:
        _refuse_to_follow(path, step, fingerprint)

    partial, final = root / "partial", root / f"step-{step:010d}"
    distributed.require_shared(root)
    if jax.process_index() == 0:
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
    _together("cleared")
    try:
        # orbax's default format globs the path, and so cannot be read from `Trial [2026]`.
        with ocp.Checkpointer(ocp.StandardCheckpointHandler(use_ocdbt=False)) as checkpointer:
            checkpointer.save(partial / "arrays", _numbered(arrays, list(arrays)))
            if len(checkpointer.metadata(partial / "arrays").item_metadata) != len(arrays):
                raise OSError("its arrays cannot be read back")
        if jax.process_index() == 0:
            curves = {k: v.tolist() for k, v in history.curves.items()} if history else {}
            content = {"settings": fingerprint, "arrays": list(arrays), "checksums": checksums}
            _commit(partial, final, {**content, "curves": curves, "files": _digests(partial)})
    except (OSError, ValueError) as error:
        shutil.rmtree(partial, ignore_errors=True)
        raise OSError(
            f"Could not write a checkpoint in {root} ({error!s:.200}). Earlier checkpoints are"
            " untouched. Free some space, and resume."
        ) from error
    _together("saved")


def restore(
    folder: str | os.PathLike[str],
    like: PyTree,
    settings: Mapping[str, Any] | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
) -> tuple[PyTree, History] | None:
    """The newest sound checkpoint and its curves, or None if the folder holds no checkpoint.

    A damaged one is renamed and passed over, with a warning. One from other settings or a newer
    format raises ValueError, and is left as it is. So is a sound one that cannot be read just now,
    as for lack of memory.

    Args:
        folder: As given to `save`.
        like: A fresh state or tree, which supplies the structure, the placement and any data.
        settings: As given to `save`.
        optimizer: As given to `save`.

    Returns:
        The state or tree, and its curves. None if the folder holds no checkpoint.

    Examples:
        >>> from lead_jax import checkpoint
        >>> checkpoint.save("saved", {"w": jnp.arange(3.0)}, step=7)
        >>> tree, _ = checkpoint.restore("saved", {"w": jnp.zeros(3)})
        >>> tree["w"].tolist()
        [0.0, 1.0, 2.0]
    """
    stored = stored_settings(folder)
    if isinstance(like, State):
        setup = dataclasses.replace(like._setup, optimizer=as_stored(like._setup.optimizer, stored))
        like = dataclasses.replace(like, _setup=setup)
    target = portable.of(like, optimizer)
    fingerprint, damaged = {**target.describe(), **(settings or {})}, []
    if _takes_new_defaults(fingerprint, stored):
        warnings.warn(
            f"{folder} was saved with local_lead's period of 20 steps, and goes on with today's"
            " defaults. To keep its own, give local_lead `every=20`.",
            stacklevel=2,
        )
    for path in _checkpoints(files.local_folder(folder).absolute()):
        try:
            restored = _read(path, target, fingerprint)
        except _Damaged as error:
            warnings.warn(f"{path} is damaged ({error}). Trying the one before.", stacklevel=2)
            damaged.append(path)
            continue
        _together("read")
        for bad in damaged if jax.process_index() == 0 else []:
            bad.rename(bad.with_name(f"damaged-{bad.name}-{time.time_ns()}"))
        _together("set aside")
        return restored
    if damaged:
        raise ValueError(f"Every checkpoint in {folder} is damaged. Start again in a new folder.")
    return None


def stored_settings(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Those of the newest checkpoint that can be read. Empty if there is none."""
    for path in _checkpoints(files.local_folder(folder).absolute()):
        with contextlib.suppress(_Damaged):
            return _content(path, {})["settings"]
    return {}


def _takes_new_defaults(fingerprint: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    """A user's own loop holds its optimizer, so that cannot be changed to suit the checkpoint."""
    return "optimizer's longest" in fingerprint and had_the_earlier_period(stored)


def _checkpoints(root: Path) -> list[Path]:
    found = (path for path in root.glob("step-*") if re.fullmatch(r"step-\d{10}", path.name))
    return sorted(found, reverse=True)


def _numbered(arrays: dict[str, Any], names: list[str]) -> dict[str, Any]:
    return {f"array{index}": arrays[name] for index, name in enumerate(names)}


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _commit(partial: Path, final: Path, content: dict[str, Any]) -> None:
    content = json.loads(json.dumps(content))
    record = {"format_version": _VERSION, "version": VERSION}
    record |= {"sha256": _digest(content), "content": content}
    (partial / "checkpoint.json").write_text(json.dumps(record), encoding="utf-8")
    for path in [*partial.rglob("*"), partial]:
        files.flush(path)
    if final.exists():
        _discard(final)
    partial.rename(final)
    files.flush(final.parent)
    for old in _checkpoints(final.parent)[_KEPT:]:
        _discard(old)


def _discard(path: Path) -> None:
    """Rename first, so that a crash leaves no half-deleted checkpoint."""
    trash = path.with_name("discarded")
    shutil.rmtree(trash, ignore_errors=True)
    shutil.rmtree(path.rename(trash))


def _content(path: Path, fingerprint: dict[str, Any]) -> dict[str, Any]:
    try:
        record = json.loads((path / "checkpoint.json").read_text(encoding="utf-8"))
        version = int(record["format_version"])
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise _Damaged(f"checkpoint.json cannot be read: {error}") from None
    files.check_version(path, version, _VERSION)
    if record.get("sha256") != _digest(record.get("content")):
        raise _Damaged("checkpoint.json fails its checksum")
    if _takes_new_defaults(fingerprint, stored := record["content"]["settings"]):
        fingerprint = {name: fingerprint[name] for name in fingerprint.keys() - _OF_THE_PERIOD}
    if different := differences(fingerprint, stored):
        raise ValueError(
            f"{path} was saved with other settings: {different}. Use the same settings, or"
            " another folder. Nothing was changed."
        )
    return record["content"]


def _refuse_to_follow(newest: Path, step: int, fingerprint: dict[str, Any]) -> None:
    with contextlib.suppress(_Damaged):
        _content(newest, fingerprint)
    if int(newest.name.removeprefix("step-")) > step:
        raise ValueError(f"{newest} is later than step {step}. Restore it, or use another folder.")


def _read(
    path: Path, like: portable.OwnTree, fingerprint: dict[str, Any]
) -> tuple[PyTree, History]:
    import orbax.checkpoint as ocp

    content = _content(path, fingerprint)
    names, shapes = content["arrays"], like.shapes()
    shapes = {n: s for n, s in shapes.items() if n in names or not n.endswith(portable.EXACT)}
    if different := sorted(set(names) ^ set(shapes)):
        raise ValueError(f"{path} is of another optimizer or model: see {different[:3]}.")
    try:
        with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as checkpointer:
            target = ocp.args.StandardRestore(_numbered(shapes, names))
            numbered = checkpointer.restore(path / "arrays", args=target)
    except Exception as error:  # Orbax passes on whatever its storage layer raises.
        if not _is_damage(path, content, error):
            error.add_note(f"The files of {path} are sound, and were left as they are.")
            raise
        raise _Damaged(f"{error!s:.200}") from None
    arrays = {name: numbered[f"array{index}"] for index, name in enumerate(names)}
    if portable.inspect(arrays)[0] != content["checksums"]:
        raise _Damaged("its arrays fail their checksums")
    curves = {name: np.array(values) for name, values in content["curves"].items()}
    return like.rebuild(arrays), History(curves)


def _is_damage(path: Path, content: dict[str, Any], error: Exception) -> bool:
    if "files" in content:
        return not content["files"].items() <= _digests(path).items()
    return isinstance(error, FileNotFoundError) or bool(
        re.search("DATA_LOSS|NOT_FOUND", str(error))
    )


def _digests(path: Path) -> dict[str, str]:
    def digest(file: Path) -> str:
        with file.open("rb") as opened:
            return hashlib.file_digest(opened, "sha256").hexdigest()

    stored = filter(Path.is_file, (path / "arrays").rglob("*"))
    return {file.relative_to(path).as_posix(): digest(file) for file in stored}


def _together(moment: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(f"lead_jax.checkpoint: {moment}")
