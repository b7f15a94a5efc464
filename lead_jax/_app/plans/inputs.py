"""A plan with the tables that it is for. All their faults show here, before any link opens."""

import dataclasses
import hashlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import pandas as pd

from lead_jax._analysis import holders, plan
from lead_jax._analysis.holders import Holder
from lead_jax._analysis.plan import Plan
from lead_jax._app.jobs.spec import Spec, flag_of, section
from lead_jax._glm.design.disclosure import MIN_CELL
from lead_jax._glm.design.shares import TableShare, owners_of, require_named
from lead_jax._problems.loading import data_files, is_table
from lead_jax._utils import files
from lead_jax.data._described import Source
from lead_jax.data._table import fold

_FLAGS = ("data", "agent_column", "ignore", "min_cell", *section("header"))


def require_plain(spec: Spec, others: Mapping[str, object]) -> None:
    """`others` are flags outside the spec, with what was given for them."""
    plain = vars(Spec())
    given = {name: value != plain[name] for name, value in vars(spec).items() if name not in _FLAGS}
    if name := next((name for name, value in {**given, **others}.items() if value), None):
        raise ValueError(f"With --plan, the plan decides. Leave out {flag_of(name)}.")
    if spec.data is None:
        raise ValueError("A plan needs a table. Add --data.")


def for_a_site(
    spec: Spec, path: str, name: str, consents: Collection[str], say: Callable[[str], None]
) -> tuple[Plan, Holder]:
    own, (holder,) = _read(
        spec, path, {name: files.existing(spec.data or "", "--data")}, consents, say
    )
    return own, holder


def for_a_rehearsal(
    spec: Spec, path: str, consents: Collection[str], say: Callable[[str], None]
) -> tuple[Plan, list[Holder]]:
    """A site for each file of a folder, or for each sheet or agent of one file."""
    data, choices = files.existing(spec.data or "", "--data"), spec.columns()
    paths = [data] if not data.is_dir() or is_table(data, choices) else data_files(data, choices)
    named = {path.name.partition(".")[0]: path for path in paths}
    if len(named) < len(paths):
        named = {path.name: path for path in paths}
    if not named:
        raise ValueError(f"{data} holds no tables. Give the folder with a file for each site.")
    return _read(spec, path, dict(sorted(named.items())), consents, say, divide=len(named) == 1)


def digest(holder: Holder) -> str:
    frame = pd.DataFrame({name: column.values for name, column in holder.columns.items()})
    return hashlib.sha256(pd.util.hash_pandas_object(frame).to_numpy().tobytes()).hexdigest()[:16]


def _read(
    spec: Spec,
    path: str,
    tables: Mapping[str, Path],
    consents: Collection[str],
    say: Callable[[str], None],
    divide: bool = False,
) -> tuple[Plan, list[Holder]]:
    source, choices, found = Source.of(path, "plan"), spec.columns(), list[Holder]()
    own, notes = plan.read(source), list[str]()
    least = max(own.min_cell, spec.min_cell or 1)
    for name, table in tables.items():
        if not is_table(table, choices):
            raise ValueError(f"{table} is no table. Save it as CSV.")
        share = holders.share_of(name, table, own.columns, choices, notes)
        if not found:  # Sorted, as each site may have its columns in another order.
            require_named([share], choices.ignore)
            spare = {"", fold(choices.agent or ""), *map(fold, choices.ignore)}
            available = (name for name in share.tables[0].names if fold(name) not in spare)
            own = plan.read(source, sorted(available, key=fold))
        parts = _divided(share) if divide else [share]
        found += [
            holders.read(own, holders.marked(part, own.columns), least, consents) for part in parts
        ]
    list(map(say, notes))
    if least < MIN_CELL:
        say(f"The plan lowers min_cell to {least}. A site keeps the usual with --min-cell 5.")
    return own, found


def _divided(share: TableShare) -> list[TableShare]:
    table = share.tables[0]
    agent = share.choices.agent and table.find(share.choices.agent)
    share = dataclasses.replace(share, agent=agent, target=table.names[-1])
    if (owners := owners_of(share)) is None:
        return [share]
    return [dataclasses.replace(share.only(owners == n), name=str(n)) for n in sorted(set(owners))]
