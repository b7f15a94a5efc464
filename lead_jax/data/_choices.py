"""What a user can say about how their data is read, and the rules that say the rest."""

import dataclasses

READING_VERSION = 4


@dataclasses.dataclass(frozen=True)
class Rules:
    """Today's rules of reading, as far as earlier releases had others.

    A stored model or folder goes on by the rules of its release. `_tables/legacy.py` has those.
    """

    version: int = READING_VERSION

    packed_files: bool = True  # A folder's compressed files, workbooks and Parquet are data.
    statistical_files: bool = True  # So are its files of SPSS, Stata and SAS.
    channels_first: bool = True  # Images may have their channels on the first axis.
    shares_apart: bool = True  # Each file, sheet or agent's rows is read alone.

    sheets_as_shown: bool = True  # With their formats and merged cells, and none that is hidden.
    padded_formats: bool = True  # A percent sign after _ or * in a format only takes up space.
    failed_cells: bool = True  # An error, or a formula with no stored value, keeps its text.
    skips_totals: bool = True  # Rows of totals and repeated headers are no data.
    parquet_index: bool = True  # The index and the partitions' keys come first.
    value_labels: bool = True  # A labelled value keeps its code, and is never taken for a gap.
    all_date_formats: bool = True  # Every date format of Stata, SPSS and SAS gives dates.

    signs: bool = True  # $5, 5% and <5 are numbers.
    statistical_gaps: bool = True  # #NULL!, .a, and a code that float32 has rounded are gaps.
    padded_codes: bool = True  # 0117 is a code, and no number.
    bits_are_truths: bool = True  # 0 and 1 may stand beside no and yes.
    dates_among_gaps: bool = True  # A column of dates may say "unknown" in any number of rows.
    graded_levels: bool = True  # 0, 1, 2, 3+ are levels, and so is - beside +.
    keeps_words: bool = True  # --keep also stops words from being merged, or taken for gaps.
    levels_in_order: bool = True  # Levels follow their codes, their sizes or the alphabet.

    identifiers: bool = True  # Columns that number the rows are left out.
    personal_identifiers: bool = True  # So are names, telephone numbers and row names.
    drops_constants: bool = True  # So is a column of one value and gaps.

    refuses_doubts: bool = True  # Likely codes for a gap, garbled text and swapped dates.
    refuses_merges: bool = True  # Spellings that may differ in meaning, and None among counts.
    cells_alone: bool = True  # With --epsilon, no cell says how another is read.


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
    unit: str | None = None  # The column that says which rows are protected together.
    rules: Rules = dataclasses.field(default_factory=Rules)
