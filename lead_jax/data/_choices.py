"""What a user can say about how their data is read."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Columns:
    """Names match in any letter case. None leaves a decision to the reader, which reports it."""

    target: str | None = None
    agent: str | None = None
    ignore: tuple[str, ...] = ()
    decimal: str | None = None
    keep: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    na: tuple[str, ...] = ()
    missing: str = "mean"
    header: bool | None = None
    delimiter: str | None = None
    quotes: str | None = None
    day_first: bool | None = None
    part: str | None = None
    all_files: bool = False
    images: bool = False  # The model needs images, so arrays of floats are read as such.
    version_1: bool = False  # Read as a run stored in format 1 did, which dropped no column.
