"""A plan: what it may say, and a slip in it, named with its key. docs/plans.md has the keys."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, TypeVar

import msgspec

from lead_jax._analysis import expressions, formulas
from lead_jax._analysis.expressions import Expression
from lead_jax._analysis.formulas import Formula
from lead_jax._glm.design import spelling
from lead_jax._glm.design.disclosure import MIN_CELL
from lead_jax._utils import checks
from lead_jax.data._described import Source
from lead_jax.data._table import fold, tidy

MOST_MODELS, MOST_LEVELS = 100, 1000
TYPES = ("number", "category", "date")
SITE = "site"  # Where a table has no such column, it is the site's name.

T = TypeVar("T")
Code = str | int | float
_Penalty = Annotated[float, msgspec.Meta(gt=0, le=1e12)]
_Penalties = _Penalty | Annotated[list[_Penalty], msgspec.Meta(min_length=1, max_length=30)]
_CHOICES = {
    "family": ("gaussian", "binomial", "multinomial", "poisson", "cox"),
    "errors": ("model", "sandwich"),
    "type": TYPES,
}


class Declared(msgspec.Struct, frozen=True):
    """A table under [columns]."""

    type: str | None = None
    levels: list[Code] | dict[str, list[Code] | Code] | None = None
    reference: Code | None = None
    na: list[Code] | Code = []

    @property
    def gaps(self) -> tuple[str, ...]:
        return tuple(map(str, _listed(self.na)))

    @property
    def spellings(self) -> dict[str, list[str]]:
        """Each level, with the ways in which the sites write it."""
        levels = self.levels or {}
        named = levels if isinstance(levels, dict) else {str(level): [] for level in levels}
        return {tidy(k): [tidy(str(c)) for c in (k, *_listed(codes))] for k, codes in named.items()}


class Keys(msgspec.Struct, frozen=True):
    """A table under [models]."""

    formula: str
    family: str
    offset: str | None = None
    event: str | None = None
    errors: str = "model"
    complete: list[str] = []
    folds: Annotated[int, msgspec.Meta(ge=2, le=20)] | Literal["sites"] | None = None
    l1: _Penalties | None = None
    l2: _Penalties | None = None
    open_models: bool = False


class _Top(msgspec.Struct):
    models: dict[str, dict[str, Any]] = {}
    columns: dict[str, dict[str, Any]] = {}
    min_cell: Annotated[int, msgspec.Meta(ge=1, le=10**6)] = MIN_CELL
    title: str = ""


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    name: str
    keys: Keys
    formula: Formula
    offset: Expression | None
    event: Expression | None

    @property
    def family(self) -> str:
        return self.keys.family

    @property
    def names_the_site(self) -> bool:
        return any(fold(factor.column or "") == SITE for factor in self.formula.factors)

    @property
    def has_intercept(self) -> bool:
        return () in self.formula.terms and self.family != "cox"

    @functools.cached_property
    def outcome(self) -> Expression:
        own = self.formula.outcome
        if self.family == "multinomial" and not own.as_category:
            return Expression(f"C({own.text})", own.tree, True)
        return own

    @property
    def response(self) -> Expression | None:
        """What divides the rows into classes, if anything does."""
        return self.outcome if self.family in ("binomial", "multinomial") else self.event

    @functools.cached_property
    def expressions(self) -> list[Expression]:
        every = [self.outcome, self.event, *self.formula.factors, self.offset]
        return list(dict.fromkeys(filter(None, every)))

    @functools.cached_property
    def variables(self) -> list[Expression]:
        """Each column that its expressions use, as it stands in the table."""
        names = (name for expression in self.expressions for name in expression.columns)
        return list(map(Expression.of_column, dict.fromkeys(names)))

    @functools.cached_property
    def columns(self) -> list[str]:
        """Those in which a row may have no gap."""
        return list(dict.fromkeys([*(own.text for own in self.variables), *self.keys.complete]))

    @property
    def penalties(self) -> list[tuple[float, float]]:
        """The pairs of L1 and L2 to choose from, the largest first. None for a plain model."""
        l1, l2 = (sorted(set(_listed(own or 0.0)))[::-1] for own in (self.keys.l1, self.keys.l2))
        return [(a, b) for a in l1 for b in l2 if a or b]

    @property
    def folds(self) -> int | Literal["sites"] | None:
        return self.keys.folds or (5 if len(self.penalties) > 1 else None)


@dataclasses.dataclass(frozen=True)
class Plan:
    source: Source
    title: str
    min_cell: int
    declarations: dict[str, Declared]
    models: list[Model]

    def declared(self, column: str | None) -> Declared:
        return self._by_key.get(fold(column or ""), Declared())

    @functools.cached_property
    def _by_key(self) -> dict[str, Declared]:
        return {fold(name): own for name, own in self.declarations.items()}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for model in self.models for name in model.columns))

    def consents(self, sites: int) -> list[str]:
        """Those that it needs of every site, as far as the plan itself shows."""
        needs = {
            "two-sites": sites == 2,
            "site-term": any(model.names_the_site for model in self.models),
            "leave-site-out": any(model.folds == "sites" for model in self.models),
        }
        return [name for name in needs if needs[name]]

    def settings(self) -> dict[str, Any]:
        """What all sites must have alike, by its key. Comments and spacing do not count."""
        found: dict[str, Any] = {"the plan's title": self.title, "min_cell": self.min_cell}
        found["the plan's models"] = [model.name for model in self.models]
        for model in self.models:
            terms = (":".join(f.text for f in term) or "1" for term in model.formula.terms)
            own = msgspec.structs.asdict(model.keys)
            own["formula"] = f"{model.formula.outcome.text} ~ {' + '.join(terms)}"
            found |= {f"models.{model.name}.{key}": value for key, value in own.items()}
        for name, declared in self._by_key.items():
            own = msgspec.structs.asdict(declared) | {"levels": [*declared.spellings.items()]}
            found |= {f"columns.{name}.{key}": value for key, value in own.items()}
        return found

    def checked(self, keys: tuple[str, ...], work: Callable[[], T]) -> T:
        return _checked(self.source, keys, work)


def read(source: Source, available: Sequence[str] = ()) -> Plan:
    """`available` are the columns for which a dot in a formula stands."""
    top = _converted(source, (), source.content, _Top)
    if not 1 <= len(top.models) <= MOST_MODELS:
        raise ValueError(f"{source.name} needs 1 to {MOST_MODELS} tables such as [models.death].")
    declarations = {name: _declared(source, name, table) for name, table in top.columns.items()}
    if len(set(map(str.casefold, top.models))) < len(top.models):
        raise source.error(("models",), "Two models' names differ only in case. Rename one.")
    models = [_model(source, name, table, available) for name, table in top.models.items()]
    return Plan(source, top.title, top.min_cell, declarations, models)


def _listed(value: list[T] | T) -> list[T]:
    return value if isinstance(value, list) else [value]


def _checked(source: Source, keys: tuple[str, ...], work: Callable[[], T]) -> T:
    try:
        return work()
    except ValueError as error:
        raise source.error(keys, f"{'.'.join(keys)}: {error}") from None


def _require(source: Source, table: tuple[str, ...], key: str, holds: object, why: str) -> None:
    if not holds:
        raise source.error((*table, key), f"{'.'.join(table)}.{key}: {why}")


def _converted(source: Source, keys: tuple[str, ...], table: Mapping[str, Any], kind: type[T]) -> T:
    fields = {field.name: field for field in msgspec.structs.fields(kind)}  # type: ignore[arg-type]

    def converted(key: str) -> Any:
        field = fields[checks.choice("key", key, fields)]
        value = msgspec.convert(table[key], field.type)
        return checks.choice(key, value, _CHOICES[key]) if key in _CHOICES else value

    given = {
        key: _checked(source, (*keys, key), functools.partial(converted, key)) for key in table
    }
    for name in (name for name, field in fields.items() if field.required and name not in given):
        choices = f" Choose from: {', '.join(_CHOICES[name])}." if name in _CHOICES else ""
        raise source.error(keys, f"{'.'.join(keys)} needs a `{name}`.{choices}")
    return kind(**given)


def _declared(source: Source, name: str, table: Mapping[str, Any]) -> Declared:
    own = _converted(source, keys := ("columns", name), table, Declared)
    codes = [code for codes in own.spellings.values() for code in set(map(spelling.key, codes))]
    require = functools.partial(_require, source, keys)
    require("levels", len(set(codes)) == len(codes), "A code is given twice. Remove one.")
    require("levels", len(own.spellings) <= MOST_LEVELS, f"The limit is {MOST_LEVELS:,}.")
    has_levels = bool(own.levels) or own.reference is not None
    require("type", own.type in (None, "category") or not has_levels, "Only a category has levels.")
    if own.levels and own.reference is not None:
        level = functools.partial(checks.choice, "level", str(own.reference), own.spellings)
        _checked(source, (*keys, "reference"), level)
    return msgspec.structs.replace(own, type="category") if has_levels else own


def _model(source: Source, name: str, table: Mapping[str, Any], available: Sequence[str]) -> Model:
    keys = ("models", name)
    if not re.fullmatch(r"\w[\w -]{0,59}(?<! )", name):
        raise source.error(keys, f"{name!r:.70} must name a folder. Use letters, digits, - and _.")
    own = _converted(source, keys, table, Keys)
    require = functools.partial(_require, source, keys)

    def expression(key: str) -> Expression | None:
        text = getattr(own, key)
        if text in available:  # It needs no backticks.
            return Expression.of_column(text)
        return (text and _checked(source, (*keys, key), lambda: expressions.parse(text))) or None

    offset, event, is_cox = expression("offset"), expression("event"), own.family == "cox"
    spent = {fold(column) for used in filter(None, (offset, event)) for column in used.columns}
    rest = [column for column in available if fold(column) not in spent]
    formula = _checked(source, (*keys, "formula"), lambda: formulas.parse(own.formula, rest))
    if is_cox:  # Its factors are coded as if it had an intercept, as in R.
        formula = Formula(formula.outcome, tuple(dict.fromkeys([(), *formula.terms])))
    model = Model(name, own, formula, offset, event)
    require("event", event or not is_cox, 'Cox needs to know who had one, as in event = "died".')
    require("event", is_cox or not event, 'It is for family = "cox" alone.')
    require("offset", not offset or own.family != "multinomial", "A multinomial model has none.")
    require("formula", formula.factors or model.has_intercept or not available, "It has no term.")
    sites = model.names_the_site
    require("formula", not (is_cox and sites), "Cox is stratified by site. Leave out that term.")
    require("folds", own.folds != "sites" or not sites, "The site that is left out has no term.")
    require("errors", "errors" not in table or not model.penalties, "A penalty leaves none.")
    require("l1", len(model.penalties) <= 100, "With l2, there may be 100 pairs to choose from.")
    return model
