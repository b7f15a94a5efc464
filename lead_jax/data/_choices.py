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
    encoding: str | None = None
    first_year: int | None = None  # Of the hundred that a year of two digits can mean.
    classify: bool | None = None  # Whether the target holds classes.
    min_cell: int = 1
    private: bool = False  # Each row is encoded by itself, with nothing learnt from the others.
    checked: bool = True  # Read sheets as shown, skip totals, and refuse likely codes for a gap.
    literal: bool = False  # Guess nothing: no signs on numbers, no identifiers, no channels first.
