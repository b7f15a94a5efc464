"""How earlier releases read tables and formulas. Their models and folders go on in that way."""

import ast
import dataclasses
import hashlib
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import pandas as pd

from lead_jax._formulas import matrix, syntax
from lead_jax._formulas.expressions import Expression
from lead_jax._tables import columns, evidence, kinds
from lead_jax._tables.declarations import Declared
from lead_jax._tables.frame import Frame
from lead_jax.data._choices import Columns, Rules
from lead_jax.data._dataset import Encoding, Feature
from lead_jax.data._spelling import without_point

# The rules that each version brought. All earlier versions go without them.
_RULES_FROM = {
    2: ("packed_files", "channels_first", "signs", "identifiers"),
    3: (
        *("statistical_files", "shares_apart", "sheets_as_shown", "skips_totals", "parquet_index"),
        *("statistical_gaps", "padded_codes", "bits_are_truths", "personal_identifiers"),
        *("drops_constants", "refuses_doubts"),
    ),
    4: (
        *("padded_formats", "failed_cells", "value_labels", "all_date_formats", "dates_among_gaps"),
        *("graded_levels", "keeps_words", "levels_in_order", "refuses_merges", "cells_alone"),
    ),
}
_PYTHON_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"},
    **{ast.USub: "-", ast.UAdd: "+", ast.BitAnd: "&", ast.BitOr: "|"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
}


def choices_of(version: int, choices: Columns) -> Columns:
    """The user's choices, with the rules of the release that wrote this version."""
    lacking = (rule for since, rules in _RULES_FROM.items() if version < since for rule in rules)
    choices = dataclasses.replace(choices, rules=Rules(version, **dict.fromkeys(lacking, False)))
    if version < 3:  # Years of two digits followed the clock, which stood at 2026.
        choices = dataclasses.replace(choices, first_year=choices.first_year or 1976)
    if version < 2:
        choices = dataclasses.replace(choices, header=choices.header is not False, all_files=True)
    return choices


def version_of(encoding: Encoding) -> int:
    """Of a model's file. Version 2 did not state it."""
    return encoding.get("version", 2)


def version_at_sites(stated: int | None) -> int:
    """Of a site's folder, or of the terms that sites agreed on, where version 3 stated none.

    Version 3 brought the rules about what may leave, so no site goes further back.
    """
    return max(stated or 3, 3)


def model_description(description: dict[str, Any]) -> dict[str, Any]:
    """A model's description in today's form. Version 3 kept a plan's formula outside `encoding`."""
    if "formula" not in description:
        return description
    formula, features = description["formula"], []
    for name, keys in formula["columns"].items():
        declared = msgspec.convert(keys, Declared)
        feature = Feature(name=name, kind=declared.kind or "number", na=list(declared.gaps))
        if declared.levels:
            feature |= {"spellings": declared.spellings, "categories": list(declared.spellings)}
        elif levels := formula["levels"].get(name) or formula["levels"].get(f"C({name})"):
            feature |= {"categories": levels} if declared.kind == "category" else {}
        features.append(feature)
    design = _design(formula, description["features"])
    names = [feature["name"] for feature in features]
    encoding = Encoding(columns=names, target="", decimal=".", na=[], features=features, version=3)
    rest = {key: value for key, value in description.items() if key != "formula"}
    return rest | {"encoding": encoding | {"formula": design.stored()}}


def plan_digest(frame: Frame) -> str:
    """What a plan's folder of version 3 holds of a site's rows: a digest of their values."""
    found = {}
    for name in frame.columns:
        local, cells = evidence.of(frame, name), frame.cells(name)
        kind = kinds.kind_of(frame, name, local) or "category"
        feature = Feature(
            name=name, kind="category" if kind == "boolean" and local.yes_or_no else kind
        )
        if spellings := frame.declared(name).spellings:
            feature["spellings"] = spellings
        elif feature["kind"] == "category":  # The commonest spelling named a level.
            by_rows = cells.words[(-cells.counts).argsort(kind="stable")][::-1]
            by_key = {columns.key_of(word, feature): word for word in by_rows}
            gaps = set(cells.words[cells.missing(among_numbers=False)])
            feature["categories"] = [word for word in by_key.values() if word not in gaps]
        is_empty = cells.missing(frame.declared(name).kind != "category").all()
        found[name] = columns.typed(frame, feature | {"kind": "number"} if is_empty else feature)
    hashes = pd.util.hash_pandas_object(pd.DataFrame(found)).to_numpy()
    return hashlib.sha256(hashes.tobytes()).hexdigest()[:16]


def _design(formula: Mapping[str, Any], names: Sequence[str]) -> matrix.Design:
    """Version 3 stored the terms and the columns' names, and formulaic made one of the other."""
    known: dict[str, tuple[matrix.Part, ...]] = {}
    levels: dict[Expression, list[str]] = {}
    for term in [*formula["terms"], *([[formula["offset"]]] if formula["offset"] else [])]:
        choices = []
        for text, is_column in term:
            factor = Expression.of_column(text) if is_column else _python_expression(text)
            if text not in formula["levels"]:
                choices.append([(text, matrix.Part(factor))])
                continue
            of_numbers = formula["columns"].get(factor.column, {}).get("type") != "category"
            spelt = {n: without_point(n) if of_numbers else n for n in formula["levels"][text]}
            levels[factor] = list(spelt.values())
            forms = itertools.product(("", "T."), spelt.items())
            # formulaic could also leave a factor out of some of a term's columns.
            choices.append(
                [(f"{text}[{t}{n}]", matrix.Part(factor, level)) for t, (n, level) in forms]
            )
            choices[-1].append(("", matrix.Part(factor)))
        for chosen in itertools.product(*choices):
            parts = {name: part for name, part in chosen if name}
            for order in itertools.permutations(parts):
                known[":".join(order)] = tuple(parts.values())
    return matrix.Design([matrix.Column(name, known[name]) for name in names], levels)


def _python_expression(text: str) -> Expression:
    """Version 3 read an expression by Python's grammar, in which & binds before a comparison."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        quoted[alias := f"_quoted_{len(quoted)}_"] = match[1]
        return alias

    def converted(node: ast.expr) -> syntax.Node:
        match node:
            case ast.Constant(bool() | int() | float() | str() as value):
                return syntax.Constant(value)
            case ast.UnaryOp(sign, operand):
                return syntax.Unary(_PYTHON_OPERATORS[type(sign)], converted(operand))
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                return syntax.Binary(
                    _PYTHON_OPERATORS[type(operator)], converted(left), converted(right)
                )
            case ast.Call(function, [argument]):
                return syntax.Call(
                    ast.unparse(function).removeprefix("np."), (converted(argument),)
                )
        return syntax.Name(quoted.get(name := ast.unparse(node), name))

    plain = re.sub(r"""`([^`]+)`|'[^']*'|"[^"]*\"""", stand_in, text)
    return Expression(converted(ast.parse(plain, mode="eval").body))
