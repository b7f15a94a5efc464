"""How each column becomes features. The encoding is found in training, and saved in the model."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import sparse

from lead_jax.data import _numbers
from lead_jax.data._cells import Cells
from lead_jax.data._dataset import Feature, Kind, Matrix, limit_array, natural_order

_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|guid|identifier)([\W_]?(no|nr|num|number))?\.?|id[\W_].*|mrn"
    r"|index|idx|key|no\.?|nr|#|row([\W_]?(no|id|num|number|names?))?|serial.*|unnamed: \d+"
    r"|level_0)|.*[a-z]I[dD]"
)
_FEW_CATEGORIES = 20
_DENSE_UP_TO = 2**24


def kind_of(cells: Cells, is_target: bool = False) -> Kind:
    """Raises where a few words stand among numbers, since they may be slips."""
    words = np.isnan(cells.numbers) & ~cells.missing(among_numbers=True)
    numbers = cells.rows_with(~np.isnan(cells.numbers))
    if not words.any():
        return "number" if numbers else "category"
    if not numbers:
        present = ~cells.missing(among_numbers=False)
        if not is_target and not np.isnan(cells.truths[present]).any():
            return "boolean"
        dates = cells.rows_with(cells.look_like_dates())
        return "date" if not is_target and dates > 0.9 * cells.rows_with(present) else "category"
    spellings, rows = len(set(cells.words[words])), cells.rows_with(words)
    few_values = len(set(cells.words)) <= _FEW_CATEGORIES and rows >= 2 * spellings
    slips = rows <= numbers // 9 or (spellings <= 3 and rows < numbers)
    if slips and not few_values and not (is_target and cells.choices.version_1):
        raise not_a_number(cells, words)
    return "category"


def not_a_number(cells: Cells, chosen: np.ndarray) -> ValueError:
    return cells.error(
        chosen,
        f"is not a number (the decimal mark is {cells.marks[0]!r}). Correct it, name it as missing"
        " with --na, or give the column to --categorical or --ignore.",
    )


def is_identifier(cells: Cells, kind: Kind, first: bool) -> bool:
    """Whether a column tells rows apart, and says nothing about them."""
    rows, named = len(cells.codes), bool(_IDENTIFIER.fullmatch(cells.name))
    if kind == "category":
        distinct = len(set(cells.words))
        return (named and distinct > 0.9 * rows) or distinct > max(_FEW_CATEGORIES, rows / 2)
    if kind != "number" or not (named or first):
        return False
    values = cells.numbers[cells.codes]
    sizes = np.cumsum([len(table.cells) for table in cells.tables])[:-1]
    distinct = sum(len(np.unique(part)) for part in np.split(values, sizes))
    if np.any(values % 1) or distinct <= 0.9 * rows:
        return False
    counts_rows = values[0] in (0, 1) and rows >= 10 and (np.diff(values) == 1).all()
    return named or counts_rows or (not cells.tables[0].headed and values.min() >= 1000)


def describe(cells: Cells, kind: Kind, report: Callable[[str], None]) -> Feature:
    feature = Feature(name=cells.name, kind=kind)
    if kind == "category":
        feature["categories"] = categories = categories_of(cells)
        gaps = ", one of them for missing cells" * ("" in categories)
        report(f"has {len(categories)} categories{gaps}, each now a 0/1 feature. See --ignore.")
        return feature
    if kind == "date":
        feature["day_first"] = first = cells.day_first()
        order = {True: ", day first", False: ", month first", None: ""}[first]
        report(f"holds dates{order}, now days since 1970. See --dates and --categorical.")
    elif kind == "boolean":
        report("holds true and false, now 1 and 0. See --categorical.")
    else:
        report_signs(cells, report)
    values = values_of(cells, feature)
    feature["fill"] = 0.0 if cells.choices.missing == "zero" else float(np.nanmean(values))
    if empty := int(np.isnan(values).sum()):
        how = "0" if cells.choices.missing == "zero" else f"its mean, {feature['fill']:.6g}"
        report(f"has {empty:,} missing, filled with {how}. See --missing.")
    return feature


def report_signs(cells: Cells, report: Callable[[str], None]) -> bool:
    if not (signed := cells.signed()).any():
        return False
    units = np.array([_numbers.currency(word) for word in cells.words])
    if len(found := list(dict.fromkeys(filter(None, units)))) > 1:
        raise cells.error(units == found[1], f"is not in {found[0]}, as above. Use one currency.")
    value = cells.numbers[cells.codes[signed[cells.codes].argmax()]]
    report(
        f"has {cells.rows_with(signed):,} cells like {cells.example(signed)}, read as"
        f" {value:.10g}. See --categorical."
    )
    return True


def names_of(features: Sequence[Feature]) -> tuple[str, ...]:
    return tuple(
        name
        for f in features
        for name in ([f"{f['name']}={c}" for c in f.get("categories", ())] or [f["name"]])
    )


def encode(
    features: Sequence[Feature], cells_of: Callable[[str], Cells], notes: list[str]
) -> Matrix:
    """A category that training never saw sets none of its column's features."""
    blocks = []
    for feature in features:
        cells = cells_of(feature["name"])
        where = f"{cells.tables[0].path}: {cells.name!r}"
        if feature["kind"] == "category":
            position = {_key(name): i for i, name in enumerate(feature["categories"])}
            found = np.array([position.get(_key(word), -1) for word in _category_words(cells)])
            if (new := found < 0).any():
                notes.append(
                    f"{where} has a new category, such as {cells.example(new)}, in"
                    f" {cells.rows_with(new):,} rows. It counts as none of the known ones."
                )
            rows = np.flatnonzero(~new[cells.codes])
            ones = (np.ones(len(rows)), (rows, found[cells.codes[rows]]))
            blocks.append(sparse.csr_array(ones, shape=(len(cells.codes), len(position))))
            continue
        values = values_of(cells, feature)
        if (gaps := np.isnan(values)).any():
            if "fill" not in feature:
                raise cells.error(cells.missing(True), "is missing, and the model has no fill.")
            notes.append(f"{where} has {gaps.sum():,} missing, filled with {feature['fill']:.6g}.")
        blocks.append(np.where(gaps, feature.get("fill", 0), values)[:, None])
    shape = blocks[0].shape[0], sum(block.shape[1] for block in blocks)
    if shape[0] * shape[1] > _DENSE_UP_TO and shape[1] > 8 * len(blocks):
        return sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
    limit_array(cells.tables[0].path, shape, 8)
    return np.hstack([b.toarray() if sparse.issparse(b) else b for b in blocks])


def values_of(cells: Cells, feature: Feature) -> np.ndarray:
    """Each row's number, or NaN where it is missing."""
    values = cells.numbers
    if feature["kind"] == "date":
        values = cells.days(feature["day_first"])
    elif feature["kind"] == "boolean":
        values = np.where(np.isin(cells.numbers, (0, 1)), cells.numbers, cells.truths)
    if (bad := np.isnan(values) & ~cells.missing(among_numbers=True)).any():
        if feature["kind"] == "number":
            raise not_a_number(cells, bad)
        raise cells.error(bad, f"is no {feature['kind']}. Correct it, or name it with --na.")
    return values[cells.codes]


def categories_of(cells: Cells) -> list[str]:
    return distinct(_category_words(cells))


def distinct(words: Iterable[str]) -> list[str]:
    spellings: dict[str, str] = {}
    for word in sorted(words):
        spellings.setdefault(_key(word), word)
    return sorted(spellings.values(), key=natural_order)


def _category_words(cells: Cells) -> np.ndarray:
    return np.where(cells.missing(among_numbers=False), "", cells.words)


def _key(word: str) -> str:
    """Spellings that differ only in case, or in a spreadsheet's .0, are one. Letters are codes."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", word.casefold()) if len(word) > 1 else word
