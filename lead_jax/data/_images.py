"""A folder of images, with a subfolder for each class."""

import collections
import warnings
from pathlib import Path

import numpy as np

from lead_jax import _checks
from lead_jax.data._dataset import Dataset, limit_array, visible

_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")
_GREY_MODES = {"1", "L", "LA", "I", "I;16"}


def read_image_folder(folder: Path) -> Dataset:
    parts = {path.name.lower(): path for path in visible(folder) if path.is_dir()}
    train = parts.get("train") or parts.get("training")
    held_out = (parts[n] for n in ("test", "testing", "val", "valid", "validation") if n in parts)
    test = next(held_out, None) if train else None
    notes: list[str] = []
    listed = [_list(part, notes) for part in (train or folder, test) if part]
    images = _decode(folder, [path for paths, _ in listed for path in paths], notes)
    count = len(listed[0][0])
    held = (images[count:], listed[1][1]) if test else None
    return Dataset(images[:count], listed[0][1], held, notes=tuple(notes))


def _list(folder: Path, notes: list[str]) -> tuple[list[Path], np.ndarray]:
    paths, labels, others = [], [], []
    for label in visible(folder):
        for path in visible(label) if label.is_dir() else [label]:
            if path != label and path.suffix.lower() in _SUFFIXES:
                paths.append(path)
                labels.append(label.name)
            else:
                others.append(path)
    if not paths:
        raise ValueError(
            f"{folder} holds no data that can be read. Expected IDX files, CIFAR-10's .bin files,"
            " a subfolder of images for each class, or a table for each agent."
        )
    if others:
        notes.append(f"Skipped {len(others)} entries that are no class's images, as {others[0]}.")
    return paths, np.array(labels)


def _decode(folder: Path, paths: list[Path], notes: list[str]) -> np.ndarray:
    pil, ops = (_checks.optional_module(f"PIL.{name}", "flax") for name in ("Image", "ImageOps"))
    path = folder
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pil.DecompressionBombWarning)
            sizes, grey = collections.Counter[tuple[int, int]](), True
            for path in paths:
                with pil.open(path, formats=_FORMATS) as image:
                    sizes[image.size] += 1
                    grey &= image.mode in _GREY_MODES
            size = sizes.most_common(1)[0][0]
            shape = (len(paths), size[1], size[0], 1 if grey else 3)
            limit_array(folder, shape, 1)
            images = np.empty(shape, np.uint8)
            for index, path in enumerate(paths):
                with pil.open(path, formats=_FORMATS) as image:
                    upright = ops.exif_transpose(image)
                if upright.mode.startswith("I"):  # Converting would clip 16 bits, not scale them.
                    upright = pil.fromarray((np.asarray(upright) >> 8).astype(np.uint8))
                pixels = upright.convert("L" if grey else "RGB").resize(size)
                images[index] = np.asarray(pixels).reshape(shape[1:])
    except (
        OSError,
        SyntaxError,
        pil.DecompressionBombError,
        pil.DecompressionBombWarning,
    ) as error:
        raise ValueError(f"Cannot read the image {path} ({error}). Replace or remove it.") from None
    if len(sizes) > 1:
        notes.append(f"Resized {len(paths) - sizes[size]} images to {size[0]} x {size[1]}.")
    return images
