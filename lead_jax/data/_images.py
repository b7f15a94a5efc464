"""A folder of images, with a subfolder for each class."""

import collections
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lead_jax._utils import checks
from lead_jax.data._dataset import Dataset, limit_array, visible

if TYPE_CHECKING:
    from PIL.Image import Image

_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")
_ORIENTATION, _SIDEWAYS = 0x112, (5, 6, 7, 8)


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def read_image_folder(folder: Path, private: bool = False) -> Dataset:
    parts = {path.name.lower(): path for path in visible(folder) if path.is_dir()}
    train = parts.get("train") or parts.get("training")
    notes: list[str] = []
    paths, labels = list_by_class(train or folder, notes)
    count = len(paths)
    for name in ("test", "testing", "val", "valid", "validation") if train else ():
        if name in parts and not any(map(Path.is_dir, visible(parts[name]))):
            notes.append(f"Skipped {parts[name]}, which has no folders of classes to test on.")
        elif name in parts:
            more, test_labels = list_by_class(parts[name], notes)
            images = decode(paths + more, notes, private=private)
            return Dataset(images[:count], labels, (images[count:], test_labels), notes=(*notes,))
    return Dataset(decode(paths, notes, private=private), labels, notes=tuple(notes))


def list_by_class(folder: Path, notes: list[str]) -> tuple[list[Path], np.ndarray]:
    paths, labels, others = [], [], []
    for label in visible(folder):
        for path in visible(label) if label.is_dir() else [label]:
            if path != label and is_image(path):
                paths.append(path)
                labels.append(label.name)
            else:
                others.append(path)
    if not paths:
        raise ValueError(
            f"{folder} holds no data that can be read. Expected IDX files, CIFAR's batches,"
            " a subfolder of images for each class, or a table for each agent."
        )
    if others:
        notes.append(f"Skipped {len(others)} entries that are no class's images, as {others[0]}.")
    return paths, np.array(labels)


def decode(
    paths: list[Path], notes: list[str], like: tuple[int, ...] | None = None, private: bool = False
) -> np.ndarray:
    """Upright uint8 images, of the commonest size or of the shape `like`."""
    pil, ops = (checks.optional_module(f"PIL.{name}", "flax") for name in ("Image", "ImageOps"))
    try:
        with warnings.catch_warnings(action="error", category=pil.DecompressionBombWarning):
            sizes, grey, extremes = collections.Counter[tuple[int, int]](), True, []
            for path in paths:
                with pil.open(path, formats=_FORMATS) as image:
                    # pillow gives a TIFF's size as it will be once upright.
                    turned = image.getexif().get(_ORIENTATION) in _SIDEWAYS
                    sizes[image.size[:: -1 if turned and image.format != "TIFF" else 1]] += 1
                    grey &= _is_deep(image) or image.mode in ("1", "L", "LA")
                    if _is_deep(image):
                        values = np.nan_to_num(np.asarray(image), posinf=0, neginf=0)
                        extremes += [float(values.min()), float(values.max())]
            size = sizes.most_common(1)[0][0] if like is None else (like[1], like[0])
            shape = (len(paths), *(like or (size[1], size[0], 1 if grey else 3)))
            limit_array(paths[0].parent, shape, 1)
            images, transparent = np.empty(shape, np.uint8), 0
            for index, path in enumerate(paths):
                with pil.open(path, formats=_FORMATS) as image:
                    upright = ops.exif_transpose(image)
                if _is_deep(upright):  # Converting would clip the values, not scale them.
                    scaled = as_bytes(np.asarray(upright), min(extremes), max(extremes), private)
                    upright = pil.fromarray(scaled)
                elif upright.has_transparency_data:
                    upright, transparent = _on_a_background(upright), transparent + 1
                pixels = upright.convert("L" if shape[3] == 1 else "RGB").resize(size)
                images[index] = np.asarray(pixels).reshape(shape[1:])
    except (OSError, SyntaxError, pil.DecompressionBombError, pil.DecompressionBombWarning) as e:
        raise ValueError(f"Cannot read the image {path} ({e}). Replace or remove it.") from None
    if sizes[size] < len(paths):
        notes.append(f"Resized {len(paths) - sizes[size]} images to {size[0]} x {size[1]}.")
    if extremes:
        notes.append(f"Scaled pixels from {min(extremes):g} to {max(extremes):g} into 8 bits.")
    if transparent:
        notes.append(f"Put {transparent} images with transparency on a plain background.")
    return images


def as_bytes(values: np.ndarray, low: float, high: float, private: bool) -> np.ndarray:
    """Pixels in 8 bits, given the least and the greatest of the whole set."""
    if private and not (values.dtype.kind == "f" and low >= 0 and high <= 1):
        raise ValueError(
            "These pixels would be scaled by the range of all images, so that one image could"
            " change them all and void the guarantee of --epsilon. Save them in 8 bits, or as"
            " floats from 0 to 1."
        )
    if values.dtype.kind in "iu" and low >= 0:
        depth = max(8, int(high).bit_length())
        return (values >> (depth + depth % 2 - 8)).astype(np.uint8)
    if low >= 0 and high <= 255:
        low, high = 0, 1 if high <= 1 else 255
    scaled = (np.nan_to_num(values.astype(np.float32), nan=low) - low) * (255 / (high - low or 1))
    return scaled.round().clip(0, 255).astype(np.uint8)


def _is_deep(image: "Image") -> bool:
    return image.mode.startswith(("I", "F"))


def _on_a_background(image: "Image") -> "Image":
    """White, as a viewer shows it, unless the drawing is white too."""
    from PIL import Image as pil

    drawing = image.convert("RGBA")
    on_white = pil.alpha_composite(pil.new("RGBA", image.size, "white"), drawing)
    if np.asarray(on_white).min() < 224:
        return on_white
    return pil.alpha_composite(pil.new("RGBA", image.size, "black"), drawing)
