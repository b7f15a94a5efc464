"""A column's kind, from its counts. Every member comes to the same one."""

import re

import numpy as np

from lead_jax._glm.design.shares import Refusal, TableShare
from lead_jax._glm.design.tally import Counts, Tally
from lead_jax._glm.design.targets import FEW_CLASSES
from lead_jax.data._cells import CellError, Cells
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Kind
from lead_jax.data._table import fold

_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|guid|identifier)([\W_]?(no|nr|num|number))?\.?|id[\W_].*|mrn"
    r"|index|idx|key|no\.?|nr|#|row([\W_]?(no|id|num|number|names?))?|serial.*|unnamed: \d+"
    r"|level_0)|.*[a-z]I[dD]"
)
_PERSON = re.compile(
    r"(?i)(patient|pat|subject|participant|person|respondent|customer|client|user|member|student"
    r"|employee)[\W_]?(id|no|nr|num|number|name|code)?|(first|last|full|sur|given|family)?[\W_]?name"
    r"|(.*[\W_])?((tele)?phone|tel|mobile|fax|ssn|nhs|mrn|e-?mail)([\W_]?(no|nr|num|number))?\.?"
)
FEW_CATEGORIES = 20
_FEW_PERSONS = 10


def is_flagged(name: str, columns: tuple[str, ...]) -> bool:
    return fold(name) in map(fold, columns)


def kind_of(counts: Counts, choices: Columns, is_target: bool = False) -> Kind | None:
    """None where numbers and words stand together, and the words may be slips."""
    name, _, total, most = counts
    if is_flagged(name, choices.categorical):
        return "category"
    if not total.words:
        padded = total.padded and total.whole == total.numbers and choices.checked
        quantity = is_target and (choices.classify is False or most.values > FEW_CLASSES)
        is_code = padded and not quantity and not is_flagged(name, choices.keep)
        return "number" if total.numbers and not is_code else "category"
    truths = total.truths + total.bits * choices.checked
    if not is_target and truths == total.present:
        return "boolean"
    if not total.numbers:
        return "date" if not is_target and total.dates > 0.9 * total.present else "category"
    slips = has_slips(total._replace(distinct=most.distinct, spellings=most.spellings))
    return None if slips and not (is_target and choices.literal) else "category"


def has_slips(tally: Tally) -> bool:
    """Whether a few words stand among numbers."""
    few_values = tally.distinct <= FEW_CATEGORIES and tally.words >= 2 * tally.spellings
    rare = tally.words <= tally.numbers // 9
    return not few_values and (rare or (tally.spellings <= 3 and tally.words < tally.numbers))


def is_named_as_identifier(name: str, choices: Columns) -> bool:
    is_meant = is_flagged(name, (*choices.keep, *choices.categorical))
    return not is_meant and any(form.fullmatch(name) for form in (_IDENTIFIER, _PERSON))


def is_identifier(counts: Counts, kind: Kind | None, choices: Columns) -> bool:
    """Whether a column tells rows or persons apart, and says nothing about them."""
    name, _, total, most = counts
    if is_flagged(name, (*choices.keep, *choices.categorical)) or choices.literal:
        return False
    named, whole = bool(_IDENTIFIER.fullmatch(name)), total.whole == total.numbers
    if choices.checked:
        repeats = named and most.distinct > max(FEW_CATEGORIES, most.rows / 20)
        personal = _PERSON.fullmatch(name) and most.distinct > _FEW_PERSONS
        if total.row_names or (kind != "date" and whole and (repeats or personal)):
            return True
    if kind == "category":
        # Shares may hold the same categories, so the sum of their numbers can be far too high.
        many = total.distinct > max(FEW_CATEGORIES, total.rows / 2)
        unique = total.distinct > 0.9 * total.rows
        return (named and unique) or (many and (unique or most.distinct > FEW_CATEGORIES))
    if kind != "number" or total.whole < total.rows or total.values <= 0.9 * total.rows:
        return False
    counts_rows = total.starts and not total.skips and total.rows >= 10
    return named or bool(total.first and (counts_rows or most.headless * total.large == total.rows))


def way_of_writing(tally: Tally) -> str | None:
    """How one share writes a column. Shares that differ in this may mean different things."""
    if tally.words and tally.numbers:
        return "numbers and words"
    if tally.words:
        return "dates" if tally.dates > 0.9 * tally.present else "words"
    if tally.padded:
        return "codes with leading zeros"
    return "numbers" if tally.numbers else None


def conflicts(counts: Counts, kind: Kind | None, own: Tally) -> bool:
    """Whether a share's own cells speak against the kind that the sums give."""
    total, way = counts.total, way_of_writing(own)
    if kind == "number":
        as_fraction = own.numbers and own.fractions == own.numbers and not own.percents
        return bool(as_fraction and total.percents and total.fractions < total.numbers)
    if kind not in ("category", None):
        return False
    if way == "numbers":
        return own.values > FEW_CATEGORIES and bool(total.words or total.padded)
    if way == "words":
        return total.numbers > 0
    return way == "dates" and own.present < total.present


def has_slips_among_many(own: Tally) -> bool:
    return has_slips(own) and own.values > FEW_CATEGORIES


def check_slips(share: TableShare, name: str, own: Tally, kind: Kind | None) -> None:
    """Words among a share's many numbers are slips, whatever the other shares hold."""
    if own.words and (kind is None or has_slips_among_many(own)):
        cells = share.cells(name)
        error = not_a_number(cells, np.isnan(cells.numbers) & ~cells.missing(among_numbers=True))
        public = f"At {share.name}, {name!r} holds words among numbers. {error.fix}"
        raise Refusal(public, str(error))


def not_a_number(cells: Cells, chosen: np.ndarray) -> CellError:
    return cells.error(
        chosen,
        f"is not a number (the decimal mark is {cells.marks[0]!r}).",
        "Correct it, name it as missing with --na, or give the column to --categorical or"
        " --ignore.",
    )
