"""A plan: what it may say, and a slip in it, named with its key. docs/plans.md has the keys."""

import dataclasses
import functools
import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, TypeVar

import msgspec

from lead_jax._formulas import expressions, syntax, terms
from lead_jax._formulas.expressions import Expression
from lead_jax._formulas.terms import Formula
from lead_jax._glm.regressions import REGRESSIONS, Regression
from lead_jax._tables.declarations import TYPES, Declared
from lead_jax._tables.levels import MOST_LEVELS
from lead_jax._tables.policy import MIN_CELL
from lead_jax._utils import checks
from lead_jax.data._described import Source
from lead_jax.data._spelling import fold

MOST_MODELS = 100
SITE = "site"  # Where a table has no such column, it is the site's name.

T = TypeVar("T")
_Penalty = Annotated[float, msgspec.Meta(gt=0, le=1e12)]
_Penalties = _Penalty | Annotated[list[_Penalty], msgspec.Meta(min_length=1, max_length=30)]
_CHOICES = {"family": tuple(REGRESSIONS), "errors": ("model", "sandwich"), "type": TYPES}
# What each key takes, for the message about a value that is something else.
_WANTED = {
    **dict.fromkeys(
        ("title", "formula", "family", "offset", "event", "errors", "type"), "text in quotes"
    ),
    **dict.fromkeys(("open_models", "keep"), "true or false, with no quotes"),
    **dict.fromkeys(("l1", "l2"), "a number above 0 or a list of up to 30, with no quotes"),
    "models": "tables such as [models.death]",
    "columns": "tables such as [columns.age]",
    "min_cell": "a whole number from 1, with no quotes",
    "folds": 'a whole number from 2 to 20 with no quotes, or "sites"',
    "complete": 'a list of columns, as in ["bmi"]',
    "levels": 'a list, as in ["I", "II"], or codes for each level, as in {F = ["female", 2]}',
    "reference": "one level",
    "na": 'a list of codes, as in [999, "unknown"]',
}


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
    min_cell: Annotated[int, msgspec.Meta(ge=1, le=10**6)] | None = None
    title: str = ""


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    name: str
    keys: Keys
    formula: Formula
    offset: Expression | None
    event: Expression | None

    @property
    def family(self) -> Regression:
        return REGRESSIONS[self.keys.family]

    @property
    def names_the_site(self) -> bool:
        return any(map(_is_the_site, self.formula.factors))

    @property
    def has_intercept(self) -> bool:
        return () in self.formula.terms and not self.family.is_survival

    @functools.cached_property
    def outcome(self) -> Expression:
        """Numbers are classes too, where the family has more than two."""
        written = self.formula.outcome
        if self.family.most_classes > 2 and not written.is_factor:
            return Expression(syntax.Call("C", (written.tree,)))
        return written

    @property
    def response(self) -> Expression | None:
        """What divides the rows into classes, if anything does."""
        return self.outcome if self.family.most_classes else self.event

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
        return list(
            dict.fromkeys([*(column.text for column in self.variables), *self.keys.complete])
        )

    @property
    def penalties(self) -> list[tuple[float, float]]:
        """The pairs of L1 and L2 to choose from, the largest first. None for a plain model."""
        l1, l2 = (
            sorted(set(_listed(given or 0.0)))[::-1] for given in (self.keys.l1, self.keys.l2)
        )
        return [(a, b) for a in l1 for b in l2 if a or b]

    @property
    def folds(self) -> int | Literal["sites"] | None:
        return self.keys.folds or (5 if len(self.penalties) > 1 else None)


@dataclasses.dataclass(frozen=True)
class Plan:
    source: Source
    title: str
    min_cell: int | None  # It can only raise a site's own.
    declarations: dict[str, Declared]
    models: list[Model]

    def declared(self, column: str | None) -> Declared:
        return self._by_key.get(fold(column or ""), Declared())

    @functools.cached_property
    def _by_key(self) -> dict[str, Declared]:
        return {fold(name): declared for name, declared in self.declarations.items()}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for model in self.models for name in model.columns))

    @property
    def outcomes(self) -> set[str]:
        """The columns that some model takes, as they are, for its classes or its events."""
        return {model.response.column or "" for model in self.models if model.response} - {""}

    def without(self, models: Container[Model]) -> "Plan | None":
        rest = [model for model in self.models if model not in models]
        return dataclasses.replace(self, models=rest) if rest else None

    def named_columns(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """Each column that the plan names, with the key under which it does."""
        yield from ((("columns", name), name) for name in self.declarations)
        for model in self.models:
            keys = dict.fromkeys(model.keys.complete, "complete")
            keys |= dict.fromkeys((column.text for column in model.variables), "formula")
            for key, expression in (("offset", model.offset), ("event", model.event)):
                if expression and getattr(model.keys, key):
                    keys |= dict.fromkeys(expression.columns, key)
            yield from ((("models", model.name, key), name) for name, key in keys.items())

    def consents(self, sites: int) -> list[str]:
        """Those that it needs of every site, as far as the plan itself shows."""
        needs = {
            "two-sites": sites == 2,
            "site-term": any(model.names_the_site for model in self.models),
            "leave-site-out": any(model.folds == "sites" for model in self.models),
            "open-models": any(model.keys.open_models for model in self.models),
        }
        return [name for name in needs if needs[name]]

    def settings(self) -> dict[str, Any]:
        """What all sites must have alike, by its key. Comments and spacing do not count."""
        found: dict[str, Any] = {
            "the plan's title": self.title,
            "min_cell": self.min_cell or MIN_CELL,
        }
        found["the plan's models"] = [model.name for model in self.models]
        for model in self.models:
            formula, keys = model.formula, msgspec.structs.asdict(model.keys)
            named = [":".join(factor.text for factor in term) or "1" for term in formula.terms]
            named += (f"offset({offset.text})" for offset in formula.offsets)
            outcome = formula.outcome.text
            if formula.event:
                outcome = f"Surv({outcome}, {formula.event.text})"
            keys["formula"] = f"{outcome} ~ {' + '.join(named)}"
            found |= {f"models.{model.name}.{key}": value for key, value in keys.items()}
        for name, declared in self._by_key.items():
            keys = msgspec.structs.asdict(declared) | {"levels": [*declared.spellings.items()]}
            keys |= {"type": declared.kind, "is meant": declared.is_meant}
            found |= {f"columns.{name}.{key}": value for key, value in keys.items()}
        return found

    def checked(self, keys: tuple[str, ...], work: Callable[[], T]) -> T:
        return _checked(self.source, keys, work)


def read(source: Source, available: Sequence[str] = ()) -> Plan:
    """`available` are the columns for which a dot in a formula stands."""
    top = _converted(source, (), source.content, _Top)
    if not 1 <= len(top.models) <= MOST_MODELS:
        raise ValueError(
            f"{source.name} has {len(top.models)} models, and needs 1 to {MOST_MODELS}. Each is a"
            " table such as [models.death], with a `formula` and a `family`."
        )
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
        try:
            value = msgspec.convert(table[key], field.type)
        except msgspec.ValidationError:
            raise ValueError(f"It takes {_WANTED[key]}, and has {table[key]!r:.60}.") from None
        return checks.choice(key, value, _CHOICES[key]) if key in _CHOICES else value

    given = {
        key: _checked(source, (*keys, key), functools.partial(converted, key)) for key in table
    }
    for name in (name for name, field in fields.items() if field.required and name not in given):
        choices = f" Choose from: {', '.join(_CHOICES[name])}." if name in _CHOICES else ""
        raise source.error(keys, f"{'.'.join(keys)} needs a `{name}`.{choices}")
    return kind(**given)


def _is_the_site(expression: Expression) -> bool:
    return fold(expression.column or "") == SITE


def _declared(source: Source, name: str, table: Mapping[str, Any]) -> Declared:
    declared = _converted(source, keys := ("columns", name), table, Declared)
    codes = [code for codes in declared.spellings.values() for code in set(codes)]
    require = functools.partial(_require, source, keys)
    require("levels", len(set(codes)) == len(codes), "A code is given twice. Remove one.")
    require("levels", "" not in codes, "A level needs a name. An empty cell is a gap.")
    require("levels", len(declared.spellings) <= MOST_LEVELS, f"The limit is {MOST_LEVELS:,}.")
    require("type", declared.type in (None, declared.kind), "Only a category has levels.")
    if declared.levels and declared.reference is not None:
        level = functools.partial(
            checks.choice, "level", str(declared.reference), declared.spellings
        )
        _checked(source, (*keys, "reference"), level)
    return declared


def _model(source: Source, name: str, table: Mapping[str, Any], available: Sequence[str]) -> Model:
    place = ("models", name)
    if not re.fullmatch(r"\w[\w -]{0,59}(?<! )", name):
        raise source.error(place, f"{name!r:.70} must name a folder. Use letters, digits, - and _.")
    keys = _converted(source, place, table, Keys)

    def expression(key: str) -> Expression | None:
        text = getattr(keys, key)
        if text in available:  # It needs no backticks.
            return Expression.of_column(text)
        return _checked(source, (*place, key), lambda: expressions.parse(text)) if text else None

    offset, event = expression("offset"), expression("event")
    spent = {fold(column) for used in filter(None, (offset, event)) for column in used.columns}
    rest = [column for column in available if fold(column) not in spent]
    formula = _checked(source, (*place, "formula"), lambda: terms.parse(keys.formula, rest))
    if REGRESSIONS[keys.family].is_survival:  # Its factors are coded as with an intercept, as in R.
        formula = dataclasses.replace(formula, terms=tuple(dict.fromkeys([(), *formula.terms])))
    offsets = [part.tree for part in (*formula.offsets, offset) if part]
    total = functools.reduce(functools.partial(syntax.Binary, "+"), offsets) if offsets else None
    model = Model(name, keys, formula, Expression(total) if total else None, formula.event or event)
    require = functools.partial(_require, source, place)
    require("event", not (event and formula.event), "Surv() names the event already. Remove one.")
    require("formula", formula.factors or model.has_intercept or not available, "It has no term.")
    penalized = (
        "A penalized model has no standard errors. Remove `errors`, or remove `l1` and `l2`."
    )
    require("errors", "errors" not in table or not model.penalties, penalized)
    _check_keys(model, require)
    return model


def _check_keys(model: Model, require: Callable[[str, object, str], None]) -> None:
    """Refuse what the family has no use for, and what it lacks."""
    family, formula = model.family, model.formula
    if family.is_survival:
        require(
            "event", model.event, 'Say who had the event, as in Surv(days, died) or event = "died".'
        )
        alone = [term for term in formula.terms if len(term) == 1 and _is_the_site(term[0])]
        require(
            "formula",
            not alone,
            "Cox is stratified by site, so the site has no effect of its own. Leave out that term."
            " For an effect that differs between the sites, write arm + arm:factor(site).",
        )
    else:
        key = "formula" if formula.event else "event"
        require(key, not model.event, 'Only family = "cox" takes Surv() or an event.')
    by_site = family.is_survival and all(map(_is_the_site, formula.strata))
    require(
        "formula", by_site or not formula.strata, "Only Cox has strata, and they are the sites."
    )
    key = "offset" if model.keys.offset else "formula"
    require(
        key, not model.offset or family.most_classes <= 2, "A multinomial model takes no offset."
    )
    require(
        "folds",
        model.keys.folds != "sites" or not model.names_the_site,
        "A site that is left out has no estimate for its own term. Use a number of folds.",
    )
    require("l1", len(model.penalties) <= 100, "`l1` and `l2` may make 100 pairs. List fewer.")
