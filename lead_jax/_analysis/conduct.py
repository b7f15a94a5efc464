"""A plan's steps, in order. All members take each step together."""

from collections.abc import Callable, Sequence

import threadpoolctl

from lead_jax._analysis import (
    admission,
    checking,
    descriptives,
    design,
    folds,
    inference,
    lone_rows,
    readers,
    results,
    tallies,
)
from lead_jax._analysis.catalogue import Catalogued
from lead_jax._analysis.cohorts import Cohort, Cohorts
from lead_jax._analysis.consents import Consents
from lead_jax._analysis.disclosure import Disclosure
from lead_jax._analysis.factors import Factors
from lead_jax._analysis.fitting import Fitting, WideSolver
from lead_jax._analysis.plan import Plan
from lead_jax._analysis.results import Fit, Results
from lead_jax._analysis.sites import SiteTable
from lead_jax._pooling.contract import Pool
from lead_jax._tables import recodings
from lead_jax._utils.version import VERSION


# The products are small. BLAS's threads would spin, and on a busy machine take ten times as long.
@threadpoolctl.threadpool_limits.wrap(1, "blas")
def conduct(
    plan: Plan,
    tables: Sequence[SiteTable],
    masked: Pool,
    sites: Sequence[str],
    min_cell: int,
    wide: WideSolver,
    say: Callable[[str], None],
) -> Results:
    """Fit every model of the plan that can be fitted.

    Args:
        plan: The same at all sites.
        tables: Those that this process holds.
        masked: A pool over all sites.
        sites: The names of all.
        min_cell: The largest that any site has.
        wide: Fits a model with too many parameters for masked sums.
        say: Writes to this site's own log.
    """
    pool, frames = (
        Catalogued(masked, (model.name for model in plan.models)),
        [t.frame for t in tables],
    )
    consents = Consents([table.consents for table in tables], pool)
    refused = admission.problems(plan, frames, pool, consents) if min_cell > 1 else {}
    fits = {m.name: Fit(m.name, m.family.name, m.keys.formula) for m in plan.models}
    for model, problem in refused.items():
        fits[model.name].notes = [problem]
    features = {}
    if admitted := plan.without(refused):
        factors = Factors(admitted, tables, pool)
        features = factors.features
        for recoding, rows in recodings.counted(frames, factors.usable_features, True).items():
            say(recodings.in_words(recoding, rows))
        recoded = recodings.pooled(frames, factors.usable_features, pool, factors.policy)
        for model in admitted.models:
            fits[model.name].recoded = [r._asdict() for r in recoded if r.column in model.columns]
        cohorts = Cohorts(factors, pool, len(sites), say)
        by_cohort = {cohort: fits[cohort.model.name] for cohort in cohorts.all}
        _apply_the_rules(cohorts, by_cohort, consents, sites, min_cell)
        _fit(cohorts, by_cohort, readers.Counts(min_cell, consents.exact), wide)
    return Results(
        format_version=results.FORMAT_VERSION,
        version=VERSION,
        sites=list(sites),
        min_cell=min_cell,
        consents=sorted({*plan.consents(len(sites)), *consents.needed}),
        models=list(fits.values()),
        features=features,
        exact=consents.exact,
    )


def _apply_the_rules(
    cohorts: Cohorts,
    fits: dict[Cohort, Fit],
    consents: Consents,
    sites: Sequence[str],
    min_cell: int,
) -> None:
    """Stop the models that would give rows away. No sum of values leaves for those."""
    disclosure = Disclosure(cohorts, min_cell, len(sites), consents)
    disclosure.check()
    tallies.find_levels(cohorts, fits)
    folds.deal(cohorts, disclosure, sites)
    cohorts.blur(consents.exact)
    lone_rows.check(cohorts, fits, min_cell)


def _fit(
    cohorts: Cohorts, fits: dict[Cohort, Fit], counts: readers.Counts, wide: WideSolver
) -> None:
    pool, predictions = cohorts.pool, {}
    tallies.count(cohorts, fits, counts)
    for cohort in cohorts.live:
        fit, rounds_before = fits[cohort], pool.rounds
        try:
            whitened = design.of(cohorts, cohort, fit, counts.min_cell)
            cohort.shortfalls += inference.aliased_in_words(whitened, cohort.model.family)
            if found := Fitting(cohorts, cohort, fit, whitened, wide).run():
                predictions[fit.name] = list(zip(found, cohort.blurs.values(), strict=True))
            del whitened  # Its matrices are large, and the next model makes its own.
        except design.Stop as stop:
            cohort.problem = str(stop)
        fit.rounds = pool.rounds - rounds_before
    descriptives.describe(cohorts, fits)
    checking.check(pool, {fit.name: fit for fit in fits.values()}, predictions, counts)
    for cohort, fit in fits.items():
        fit.notes = [cohort.problem] if cohort.problem else cohort.shortfalls
        fit.status = "stopped" if cohort.problem else "incomplete" if fit.notes else "ok"
