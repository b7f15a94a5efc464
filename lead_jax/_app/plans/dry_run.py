"""What would leave a site: the real steps, taken on its own rows alone and with no network."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from lead_jax._analysis.conduct import conduct
from lead_jax._analysis.design import Stop
from lead_jax._analysis.plan import Plan
from lead_jax._analysis.sites import CONSENTS, SiteTable
from lead_jax._app.jobs import output
from lead_jax._federation.protocol.links import printable
from lead_jax._pooling import fixed_point
from lead_jax._pooling.memory import RehearsalPool


def account(
    plan: Plan, table: SiteTable, members: Sequence[str], say: Callable[[str], None]
) -> str:
    def unsolved(*_: object) -> np.ndarray:
        raise Stop(
            "It is wide, so from here on this site's models and sums would leave in the open."
        )

    pool, others = RehearsalPool(), [name for name in members if name != table.name]
    results = conduct(plan, [table], pool, [table.name], table.min_cell, unsolved, say)
    sums = [["what", "times", "numbers", "bytes"]]
    for about, run in itertools.groupby(pool.sent, lambda sent: sent.about):
        sizes = [sent.numbers for sent in run]
        sums.append(
            [about, *map(output.cell, (len(sizes), sum(sizes), fixed_point.BYTES * sum(sizes)))]
        )
    words = sorted({word for sent in pool.sent for word in sent.words})
    lines = [
        f"A dry run of {table.name}, which has {table.frame.rows:,} rows. Nothing was sent.",
        f"It would work with {', '.join(others)}, from the columns {', '.join(plan.columns)}.",
        "",
        "In the open, it would send its name, its certificate, a public key, its min_cell of"
        f" {table.min_cell},",
        "the roster, the plan and the pooled results.",
        "",
        "Under masks, so that only the total of all sites is seen, it would send:",
        *output.aligned(sums).splitlines(),
        "The others' rows change the number of steps, and their levels add to the sizes.",
        "",
        f"The levels and values in those sums: {', '.join(map(repr, words)) or 'none'}.",
    ]
    for fit in results.models:
        if fit.rows_used:
            lines.append(
                f"{fit.name} would use {fit.rows_used:,} rows, and drop {fit.rows_dropped:,}."
            )
        if fit.status == "stopped":
            lines.append(
                f"On these rows alone, {fit.name} stops early. With the others' it may go on, and"
                f" send the sums of its columns, their products and its derivatives. {fit.notes[0]}"
            )
    needs = (name for name in plan.consents(len(members)) if name not in table.consents)
    lines += [f"It needs --allow {name}. {CONSENTS[name]}." for name in needs]
    return "\n".join(map(printable, lines))
