"""The state of a PyTorch optimizer and scheduler, as arrays and JSON. Nothing is pickled."""

import collections
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lead_jax._utils import files

FORMAT_VERSION = 1
_CONTAINERS: dict[str, type] = {
    "counter": collections.Counter,  # It is a dict too, so it comes first.
    "dict": dict,
    "list": list,
    "tuple": tuple,
}


def write(path: Path, state: Any) -> None:
    tensors: list[np.ndarray] = []
    header = json.dumps({"format_version": FORMAT_VERSION, "state": encoded(state, tensors)})
    path.parent.mkdir(parents=True, exist_ok=True)
    with files.replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, *tensors, header=np.frombuffer(header.encode(), np.uint8))


def read(path: Path) -> Any:
    try:
        with np.load(path) as stored:
            arrays = dict(stored)
        header = json.loads(arrays["header"].tobytes())
    except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        raise ValueError(
            f"{path} is missing or damaged, and holds the optimizer. Move away the folder `step-`"
            " with the same number, to resume from the checkpoint before it."
        ) from None
    files.check_version(path, header["format_version"], FORMAT_VERSION)
    return _decoded(header["state"], arrays)


def encoded(node: Any, tensors: list[np.ndarray]) -> Any:
    """JSON. Each tensor's bytes are added to `tensors`, since NumPy has no bfloat16."""
    if isinstance(node, torch.Tensor):
        flat = node.detach().to_dense().cpu().contiguous().reshape(-1)
        tensors.append(flat.view(torch.uint8).numpy())
        return {"tensor": [len(tensors) - 1, str(node.dtype).partition(".")[2], list(node.shape)]}
    if node is None or isinstance(node, bool | int | float | str | np.generic):
        return node.item() if isinstance(node, np.generic) else node
    for name, kind in _CONTAINERS.items():
        if isinstance(node, kind):
            items = node.items() if isinstance(node, dict) else node
            return {name: [encoded(item, tensors) for item in items]}  # type: ignore[attr-defined]
    raise ValueError(
        f"The state of the optimizer or its scheduler holds a {type(node).__name__}, and a"
        " checkpoint takes only tensors, numbers and text. Keep it out of `state_dict`."
    )


def _decoded(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    ((name, content),) = node.items()
    if name == "tensor":
        index, dtype, shape = content
        return torch.from_numpy(arrays[f"arr_{index}"]).view(getattr(torch, dtype)).reshape(shape)
    items = [_decoded(item, arrays) for item in content]
    return _CONTAINERS[name](dict(items) if name in ("dict", "counter") else items)
