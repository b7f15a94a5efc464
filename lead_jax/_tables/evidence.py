"""What a site says of a column before its kind is known: yes or no, and never a cell."""

import re
from typing import NamedTuple, TypeAlias

import numpy as np

from lead_jax._tables import gap_codes
from lead_jax._tables.classes import FEW_CLASSES
from lead_jax._tables.frame import Frame
from lead_jax.data._cells import Cells
from lead_jax.data._dataset import Kind

Flag: TypeAlias = bool | np.bool
FEW_CATEGORIES = 20
_FEW_GRADES = 12
_PLUS = re.compile(r"\(?\++\)?|±|\+/-|1\+")


class Evidence(NamedTuple):
    """Flags of one site. Once they are pooled, each says whether it holds at some site."""

    present: Flag = False  # A cell is no gap.
    numbers: Flag = False
    words: Flag = False  # Cells that are neither numbers nor gaps.
    not_truths: Flag = False  # A cell is none of true, false, yes, no, 0 and 1.
    yes_or_no: Flag = False
    plus_signs: Flag = False  # As a dipstick's + and ++.

    only_numbers: Flag = False
    only_many_numbers: Flag = False
    only_words: Flag = False
    dates: Flag = False  # Nearly all cells are dates.
    not_dates: Flag = False  # Many words are not.
    few_slips: Flag = False  # A few words among numbers, which look like slips.
    mixed_codes: Flag = False  # Words among numbers, which look like codes.

    padded: Flag = False  # As 0117.
    fractions: Flag = False
    many_values: Flag = False  # More than classes would have.
    signs: Flag = False  # A currency, a percent sign or a bound.
    bounds: Flag = False  # As <5 and 65+.
    plain_numbers: Flag = False  # Numbers that are no bounds.
    measured: Flag = False  # Those are too many or too fine for grades.
    repeats: Flag = False
    percentages: Flag = False
    only_within_one: Flag = False  # All numbers lie within ±1, with no percent sign.
    beyond_one: Flag = False
    nines: Flag = False  # A number such as 999, which stands alone at this site.


# Under differential privacy only a column's kind may leave, so each kind has fixed flags.
OF_A_KIND: dict[Kind | None, Evidence] = {
    None: Evidence(),
    "number": Evidence(present=True, numbers=True, only_numbers=True, only_many_numbers=True),
    "boolean": Evidence(present=True, words=True, not_dates=True),
    "date": Evidence(present=True, words=True, not_truths=True, dates=True),
    "category": Evidence(
        present=True, words=True, not_truths=True, only_words=True, not_dates=True
    ),
}


def of(frame: Frame, name: str) -> Evidence:
    cells, rules = frame.cells(name), frame.choices.rules
    is_number, is_word = ~np.isnan(cells.numbers), words_among(cells)
    present, numbers = ~cells.missing(among_numbers=False), cells.numbers[is_number]
    plain = np.unique(cells.numbers[is_number & ~cells.bounds])
    values = len(np.unique(numbers)) if cells.bounds.any() else len(plain)
    padded = rules.padded_codes and cells.padded().any()
    percentages = cells.signed.any() and cells.match(re.compile(".*%")).any()
    are_bits = np.isin(cells.numbers, (0, 1)) & rules.bits_are_truths
    only_numbers = len(plain) > 0 and not (is_word.any() or padded)
    found = Evidence(
        present=present.any(),
        numbers=is_number.any(),
        not_truths=(present & ~are_bits).any(),
        plus_signs=(is_word.any() or cells.bounds.any()) and cells.match(_PLUS).any(),
        only_numbers=only_numbers,
        only_many_numbers=only_numbers and values > FEW_CATEGORIES,
        padded=padded,
        fractions=(numbers % 1).any(),
        many_values=values > FEW_CLASSES,
        signs=cells.signed.any(),
        bounds=cells.bounds.any(),
        plain_numbers=len(plain) > 0,
        measured=len(plain) > _FEW_GRADES or (plain % 1).any(),
        repeats=cells.rows_with(is_number) >= 3 * values > 0,
        percentages=percentages,
        only_within_one=is_number.any() and (abs(numbers) <= 1).all() and not percentages,
        beyond_one=(abs(numbers) > 1).any(),
        nines=gap_codes.may_hold_one(numbers, gap_codes.reach(numbers)),
    )
    if not is_word.any():
        return found
    dates, words = cells.rows_with(cells.look_like_dates()), cells.rows_with(is_word)
    filled = cells.rows_with(present)
    slips = found.numbers and has_slips(cells)
    return found._replace(
        words=True,
        not_truths=(present & ~are_bits & np.isnan(cells.truths)).any(),
        yes_or_no=cells.match(re.compile("yes|no")).any(),
        only_words=not found.numbers and dates <= 0.9 * words,
        dates=not found.numbers and dates > 0.9 * (words if rules.dates_among_gaps else filled),
        not_dates=words - dates >= 0.1 * (words if rules.dates_among_gaps else filled),
        few_slips=slips and rules.refuses_merges,
        mixed_codes=found.numbers and not slips,
    )


def words_among(cells: Cells) -> np.ndarray:
    """Which distinct cells are neither numbers nor gaps."""
    return np.isnan(cells.numbers) & ~cells.missing(among_numbers=True)


def has_slips(cells: Cells) -> bool:
    """Whether a few words stand among numbers, and not as codes that repeat."""
    is_word = words_among(cells)
    words, numbers = cells.rows_with(is_word), cells.rows_with(~np.isnan(cells.numbers))
    spellings = len(set(cells.words[is_word]))
    if len(set(cells.words)) <= FEW_CATEGORIES and words >= 2 * spellings:
        return False
    return words <= numbers // 9 or (spellings <= 3 and words < numbers)
