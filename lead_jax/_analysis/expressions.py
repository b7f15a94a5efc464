"""The arithmetic inside a formula. A plan comes from elsewhere, so it is walked, and never run."""

import ast
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lead_jax._glm.design import spelling
from lead_jax._utils import checks

Values: TypeAlias = np.ndarray | pd.Categorical  # Numbers with NaN for a gap, or categories.

_LONGEST = 500
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": lambda values: values,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "sqrt", "abs")},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_LEARNING = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "ns")


@dataclasses.dataclass(frozen=True)
class Expression:
    """`text` is formulaic's name for it. With `as_category` it stood inside C()."""

    text: str
    tree: ast.expr = dataclasses.field(compare=False)
    as_category: bool = False

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, ast.Name(name))

    @property
    def column(self) -> str | None:
        """Its one column, if it takes that as it is."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None

    @functools.cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(_columns(self.tree)))

    @functools.cached_property
    def pieces(self) -> list["Expression"]:
        """Its comparisons and its other columns: all that could pick out rows."""
        return list(dict.fromkeys(_pieces(self.tree)))

    @property
    def is_comparison(self) -> bool:
        return isinstance(self.tree, ast.Compare)

    @np.errstate(all="ignore")
    def evaluate(self, lookup: Callable[[str], Values]) -> Values:
        return _evaluate(self.tree, lookup)


def parse(text: str) -> Expression:
    """Raises ValueError at anything but columns, numbers, arithmetic and a few functions."""
    names: dict[str, str] = {}

    def unquoted(match: re.Match[str]) -> str:
        return f" {names.setdefault(match[1], f'_quoted_{len(names)}_')} " if match[1] else match[0]

    if len(text) > _LONGEST:
        raise ValueError(f"An expression may have {_LONGEST} characters. Shorten {text[:30]!r}.")
    try:
        tree = ast.parse(
            re.sub(r"""`([^`]+)`|'[^']*'|"[^"]*\"""", unquoted, text).strip(), mode="eval"
        )
        name, columns = ast.unparse(tree), {alias: column for column, alias in names.items()}
        body, as_category = tree.body, _function(tree.body) == "C"
        if isinstance(body, ast.Call) and as_category:
            if len(body.args) != 1 or body.keywords:
                raise ValueError("C() takes one column. Give its `reference` under [columns.NAME].")
            body = body.args[0]
        body = _checked(body, columns)
    except (SyntaxError, RecursionError, OverflowError):
        raise ValueError(f"Cannot read {text!r}. Put a name with spaces in `backticks`.") from None
    if not any(_columns(body)):
        raise ValueError(f"{text!r} names no column.")
    name = re.sub(r"_quoted_\d+_", lambda alias: f"`{columns.get(alias[0], alias[0])}`", name)
    return Expression(
        body.id if isinstance(body, ast.Name) and name[0] == "`" else name, body, as_category
    )


def _dotted(node: ast.expr) -> str | None:
    """R's names have dots, as blood.pressure has."""
    if isinstance(node, ast.Attribute):
        return (start := _dotted(node.value)) and f"{start}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _function(node: ast.expr) -> str:
    return (_dotted(node.func) or "").removeprefix("np.") if isinstance(node, ast.Call) else ""


def _checked(node: ast.expr, quoted: dict[str, str]) -> ast.expr:
    """A new tree, made only of what is allowed."""
    check = functools.partial(_checked, quoted=quoted)
    name = _function(node)
    match node:
        case ast.Name() | ast.Attribute() if column := _dotted(node):
            return ast.Name(quoted.get(column, column))
        case ast.Constant(int() | float() as number):
            float(number)  # It raises if the number is too large.
            return node
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return ast.UnaryOp(operator, check(operand))
        case ast.BinOp(left, ast.BitXor(), right):
            raise ValueError("Inside a function, write a power as **, and not as ^.")
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return ast.BinOp(check(left), operator, check(right))
        case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant(str())]):
            return ast.Compare(check(left), node.ops, node.comparators)
        case ast.Compare(left, [operator], [right]) if type(operator) in _OPERATORS:
            return ast.Compare(check(left), node.ops, [check(right)])
        case ast.Call() if name in _LEARNING:
            raise ValueError(
                f"{name}() would learn from each site's own rows, and so differ between them. Write"
                " its numbers out, as in I((age - 50) / 10) or I(age ** 2)."
            )
        case ast.Call() if name == "offset":
            raise ValueError('An offset has a key of its own, as in offset = "log(years)".')
        case ast.Call(_, [argument], []) if name and name != "C":
            checks.choice("function", name, ["C", *_FUNCTIONS])
            return (
                check(argument) if name == "I" else ast.Call(ast.Name(name), [check(argument)], [])
            )
    raise ValueError(
        f"{ast.unparse(node)[:80]!r} is not allowed. Use columns, numbers, + - * / **, single"
        f" comparisons, & and |, the functions {', '.join(_FUNCTIONS)}, and C() round the whole."
    )


def _operands(node: ast.expr) -> list[ast.expr]:
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [child for child in children if isinstance(child, ast.expr)]


def _columns(node: ast.expr) -> Iterator[str]:
    if isinstance(node, ast.Name):
        yield node.id
    for operand in _operands(node):
        yield from _columns(operand)


def _pieces(node: ast.expr) -> Iterator[Expression]:
    if isinstance(node, ast.Name | ast.Compare):
        if any(_columns(node)):
            yield Expression(ast.unparse(node), node)
        return
    for operand in _operands(node):
        yield from _pieces(operand)


def _evaluate(node: ast.expr, lookup: Callable[[str], Values]) -> Any:
    def number(operand: ast.expr) -> Any:
        if isinstance(values := _evaluate(operand, lookup), pd.Categorical):
            name = ast.unparse(operand)
            raise ValueError(
                f"{name!r} holds categories. Compare it with one, as in {name} == 'A'."
            )
        return values

    match node:
        case ast.Name(name):
            return lookup(name)
        case ast.Constant(int() | float() as constant):
            return np.float64(constant)
        case ast.Compare(left, [operator], [ast.Constant(str(word))]):
            if not isinstance(values := _evaluate(left, lookup), pd.Categorical):
                raise ValueError(f"{ast.unparse(left)!r} holds numbers. Compare it with a number.")
            same = [spelling.key(level) == spelling.key(word) for level in values.categories]
            return 1.0 * _OPERATORS[type(operator)](np.array([*same, False])[values.codes], True)
        case ast.Call(ast.Name(name), [argument]):
            return _FUNCTIONS[name](number(argument))
    operation = node.ops[0] if isinstance(node, ast.Compare) else node.op  # type: ignore[attr-defined]
    return 1.0 * _OPERATORS[type(operation)](*map(number, _operands(node)))
