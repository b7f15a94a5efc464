"""A formula's terms and columns, by formulaic.

formulaic runs a formula's Python, some of it while it parses. So it is only ever shown stand-in
names, and columns whose values `expressions` has worked out.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token

from lead_jax._analysis import expressions
from lead_jax._analysis.expressions import Expression, Values
from lead_jax.data._table import fold

MOST_TERMS, MOST_FACTORS = 5000, 4  # The latter in one interaction.
INTERCEPT = "Intercept"
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)


@dataclasses.dataclass(frozen=True)
class Formula:
    outcome: Expression
    terms: tuple[tuple[Expression, ...], ...]  # The intercept is the empty one.

    @property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def matrix(
        self, values: Mapping[Expression, Values], rows: int
    ) -> tuple[np.ndarray, list[str]]:
        """With the columns' names. `values` has no gaps."""
        frame = pd.DataFrame({f.text: values[f] for f in self.factors}, range(rows), copy=False)
        terms = [
            Term(
                [Factor(f.text, eval_method="lookup") for f in term]
                or [Factor("1", eval_method="literal")]
            )
            for term in self.terms
        ]
        made = formulaic.SimpleFormula(terms).get_model_matrix(
            frame, context={}, output="numpy", na_action="ignore"
        )
        return np.asarray(made.__wrapped__, float), list(made.model_spec.column_names)


def parse(text: str, available: Sequence[str] = ()) -> Formula:
    """A dot stands for the columns that are `available`, less the outcome's."""
    names: dict[Expression, str] = {}

    def stand_in(expression: Expression) -> str:
        if expression.text in ("1", INTERCEPT):
            raise ValueError(f"{expression.text!r} is the intercept's name. Rename that column.")
        return names.setdefault(expression, f"f{len(names)}")

    def word(token: Token, used: set[str]) -> str:
        if token.token == ".":
            rest = [Expression.of_column(name) for name in available if fold(name) not in used]
            return f"({'+'.join(map(stand_in, rest)) or 1})"
        if token.kind is Token.Kind.NAME:
            return stand_in(Expression.of_column(token.token))
        if token.kind is Token.Kind.PYTHON:
            return stand_in(expressions.parse(token.token))
        if token.kind is Token.Kind.VALUE and not (
            token.token.isdecimal() and len(token.token) == 1
        ):
            raise ValueError(f"{token.token[:30]} is no term. Put arithmetic inside I().")
        if token.token.strip("0123456789~+-*/:^()"):
            raise ValueError(
                f"{token.token[:30]!r} has no meaning here. Join terms by + - * : / **."
            )
        return token.token

    try:
        tokens = list(tokenize(text))
        if len(tokens) < 3 or tokens[1].token[0] != "~" or tokens[0].token == ".":
            raise ValueError("Give one outcome, a ~ and the terms, as in `died ~ age + C(sex)`.")
        if len(tokens) > 4 * MOST_TERMS:
            raise _too_many()
        first = word(tokens[0], set())
        used = {fold(name) for outcome in names for name in outcome.columns}
        plain = " ".join([first, *(word(token, used) for token in tokens[1:])])
        _limit(_PARSER.get_ast(plain))
        parsed = formulaic.Formula(plain, _parser=_PARSER).rhs
    except (FormulaicError, SyntaxError, TypeError, AttributeError, StopIteration):
        raise ValueError("Cannot read the formula. Check its brackets and its signs.") from None
    known = {name: expression for expression, name in names.items()}
    if first not in known or any(f.expr not in (*known, "1") for t in parsed for f in t.factors):
        raise ValueError("A number is neither an outcome nor a term. Put arithmetic inside I().")
    terms = tuple(tuple(known[f.expr] for f in t.factors if f.expr != "1") for t in parsed)
    if max(map(len, terms), default=0) > MOST_FACTORS:
        raise ValueError(f"An interaction may have {MOST_FACTORS} factors. Use fewer.")
    return Formula(known[first], terms)


def _too_many() -> ValueError:
    return ValueError(f"It has over {MOST_TERMS:,} terms, with its interactions. Use fewer.")


def _limit(tree: ASTNode | Token | None) -> None:
    """A short formula can stand for more terms than there is memory, so they are counted first."""
    nodes, counts = [tree], dict[int, float]()
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        count: float = 1
        if isinstance(node, ASTNode):
            sizes, symbol = [counts[id(own)] for own in node.args], node.operator.symbol
            count = sum(sizes) * (symbol != ":") + math.prod(sizes) * (symbol in ("*", ":"))
            if symbol in ("**", "^"):
                count = sizes[0] ** int(str(node.args[1])) / 4 + 1  # Most products repeat.
        if count > MOST_TERMS + 2:
            raise _too_many()
        counts[id(node)] = count
