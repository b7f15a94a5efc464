"""Read text into a tree by R's grammar, and write a tree back as text."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias


@dataclasses.dataclass(frozen=True)
class Name:
    name: str


@dataclasses.dataclass(frozen=True)
class Constant:
    value: bool | int | float | str


@dataclasses.dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()


@dataclasses.dataclass(frozen=True)
class Unary:
    operator: str
    operand: "Node"


@dataclasses.dataclass(frozen=True)
class Binary:
    operator: str
    left: "Node"
    right: "Node"
    with_stars: bool = dataclasses.field(default=False, compare=False)  # ^ was written as **.


Node: TypeAlias = Name | Constant | Call | Unary | Binary

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# How tightly each operator binds, as on R's help page "Syntax".
_BINARY = {"~": 1, "|": 2, "&": 3, **dict.fromkeys(COMPARISONS, 5), "+": 6, "-": 6, "*": 7, "/": 7}
_BINARY |= {"%in%": 8, ":": 9, "^": 11}
_UNARY = {"!": 4, "+": 10, "-": 10}
_ATOM = 12
_TRUTHS = {"TRUE": True, "FALSE": False, "True": True, "False": False}
_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>{_NAME})
    |(?P<quoted>`(?:[^`\\]|\\.)+`)
    |(?P<word>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    |(?P<sign>%[^%\s]*%|\*\*|[<>=!]=|&&|\|\||<-|\S))""",
    re.VERBOSE,
)
_ADVICE = {
    "=": "Compare with ==.",
    "&&": "Write & for a condition on each row.",
    "||": "Write | for a condition on each row.",
    "<-": "R reads <- as an assignment. Put a space between < and -.",
    "and": "Write & for and.",
    "or": "Write | for or.",
}


class _Token(NamedTuple):
    kind: str
    text: str


def parse(text: str) -> Node:
    """Raises ValueError at anything that is no part of a formula or a condition."""
    tokens = [_Token(m.lastgroup or "", m[m.lastgroup or 0]) for m in _TOKEN.finditer(text.strip())]
    parser = _Parser([*tokens, _Token("end", "")])
    tree = parser.expression()
    parser.expect("")
    return tree


class _Parser:
    """By precedence climbing: each call takes the operators that bind more than `above`."""

    def __init__(self, tokens: list[_Token]) -> None:
        self.tokens, self.position = tokens, 0

    @property
    def ahead(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        token = self.ahead
        self.position += token.kind != "end"
        return token

    def expect(self, text: str) -> None:
        if (token := self.take()).text != text:
            raise _unexpected(token)

    def expression(self, above: int = 0) -> Node:
        left = self._operand()
        while True:
            written = self.ahead.text
            operator = "^" if written == "**" else written
            if _BINARY.get(operator, 0) <= above:
                return left
            self.take()
            # A power groups from the right, and every other operator from the left.
            right = self.expression(_BINARY[operator] - (operator == "^"))
            left = Binary(operator, left, right, with_stars=written == "**")
            if operator in COMPARISONS and self.ahead.text in COMPARISONS:
                raise ValueError("Comparisons cannot be chained. Write 18 <= age & age < 65.")

    def _operand(self) -> Node:
        token = self.take()
        if token.kind == "number":
            return Constant(_number(token.text.removesuffix("L")))
        if token.kind == "word":
            return Constant(_unquoted(token.text))
        if token.kind == "quoted":
            return Name(_unquoted(token.text))
        if token.kind == "name" and self.ahead.text == "(":
            return self._call(token.text)
        if token.kind == "name":
            return Constant(_TRUTHS[token.text]) if token.text in _TRUTHS else Name(token.text)
        if token.text in _UNARY:
            return Unary(token.text, self.expression(_UNARY[token.text]))
        if token.text != "(":
            raise _unexpected(token)
        inner = self.expression()
        self.expect(")")
        return inner

    def _call(self, function: str) -> Call:
        arguments, keywords = list[Node](), list[tuple[str, Node]]()
        self.expect("(")
        while self.ahead.text != ")":
            if arguments or keywords:
                self.expect(",")
            if self.ahead.kind == "name" and self.tokens[self.position + 1].text == "=":
                keyword = self.take().text
                self.take()
                keywords.append((keyword, self.expression()))
            else:
                arguments.append(self.expression())
        self.take()
        return Call(function, tuple(arguments), tuple(keywords))


def _number(text: str) -> int | float:
    if not math.isfinite(float(text)):
        raise ValueError(f"{text:.30} is too large for a number.")
    return int(text) if text.isdecimal() else float(text)


def _unquoted(text: str) -> str:
    return re.sub(r"""\\([\\'"`])""", r"\1", text[1:-1])


def _unexpected(token: _Token) -> ValueError:
    if token.kind == "end":
        return ValueError("It ends too soon. Check its brackets and its signs.")
    advice = "Check the brackets and the signs, and put a name with spaces in `backticks`."
    return ValueError(f"{token.text[:30]!r} has no meaning here. {_ADVICE.get(token.text, advice)}")


def operands(node: Node) -> tuple[Node, ...]:
    match node:
        case Call(_, arguments, keywords):
            return (*arguments, *(value for _, value in keywords))
        case Unary(_, operand):
            return (operand,)
        case Binary(_, left, right):
            return left, right
    return ()


def walk(node: Node) -> Iterator[Node]:
    """The node, and then all below it from left to right."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += operands(node)[::-1]


def unparse(node: Node) -> str:
    """Text that reads back as this tree. Comparisons beside & and | get brackets, for clarity."""
    match node:
        case Name(name):
            is_plain = re.fullmatch(_NAME, name) and name not in _TRUTHS
            return name if is_plain else _quoted(name, "`")
        case Constant(bool(truth)):
            return "TRUE" if truth else "FALSE"
        case Constant(str(word)):
            return _quoted(word, '"' if "'" in word else "'")
        case Constant(number):
            return repr(number)
        case Call(function, arguments, keywords):
            named = (f"{keyword} = {unparse(value)}" for keyword, value in keywords)
            return f"{function}({', '.join([*map(unparse, arguments), *named])})"
        case Unary(operator, operand):
            return operator + _bracketed(operand, _UNARY["-"])
    return _binary_text(node)


def _binary_text(node: Binary) -> str:
    operator, strength = node.operator, _BINARY[node.operator]
    left, right = strength, strength + 1
    if operator == "^":
        left, right = strength + 1, _UNARY["-"]
    elif operator in COMPARISONS:
        left = strength + 1

    def side(operand: Node, least: int) -> str:
        is_comparison = isinstance(operand, Binary) and operand.operator in COMPARISONS
        return _bracketed(operand, _ATOM if is_comparison else least)

    sign = " ** " if node.with_stars else operator if operator in "^:" else f" {operator} "
    return side(node.left, left) + sign + side(node.right, right)


def _bracketed(node: Node, least: int) -> str:
    strength = _ATOM
    if isinstance(node, Unary | Binary):
        strength = (_UNARY if isinstance(node, Unary) else _BINARY)[node.operator]
    return unparse(node) if strength >= least else f"({unparse(node)})"


def _quoted(text: str, quote: str) -> str:
    return quote + text.replace("\\", "\\\\").replace(quote, "\\" + quote) + quote
