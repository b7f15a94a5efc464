"""A plan's steps, in order. All members take each step together."""

from collections.abc import Callable, Sequence

import threadpoolctl

from lead_jax._analysis import checking, design, inference, results, tallies
from lead_jax._analysis.cohorts import Cohorts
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
    pool: Pool,
    sites: Sequence[str],
    min_cell: int,
    wide: WideSolver,
    say: Callable[[str], None],
) -> Results:
    """Fit every model of the plan that can be fitted.

    Args:
        plan: The same at all sites.
        tables: Those that this process holds.
        pool: A masked one, over all sites.
        sites: The names of all.
        min_cell: The largest that any site has.
        wide: Fits a model with too many parameters for masked sums.
        say: Writes to this site's own log.
    """
    factors, frames = Factors(plan, tables, pool), [table.frame for table in tables]
    features = list(factors.features.values())
    for recoding, rows in recodings.counted(frames, features, truths_are_levels=True).items():
        say(recodings.in_words(recoding, rows))
    recoded = recodings.pooled(frames, features, pool, factors.policy)

    cohorts = Cohorts(factors, pool, say)
    fits = {c: Fit(c.model.name, c.model.family.name, c.model.keys.formula) for c in cohorts.all}
    disclosure = Disclosure(cohorts, min_cell, sites)
    disclosure.check()
    tallies.count(cohorts, disclosure.aside, fits)
    predictions = {}
    for cohort in cohorts.live:
        fit, rounds_before = fits[cohort], pool.rounds
        try:
            whitened = design.of(cohorts, cohort, fit, min_cell)
            cohort.shortfalls += inference.aliased_in_words(whitened, cohort.model.family)
            folds = disclosure.fold_count(cohort) if cohort.folds else 0
            predictions[fit.name] = Fitting(cohort, fit, whitened, pool, wide).run(folds)
            del whitened  # Its matrices are large, and the next model makes its own.
        except design.Stop as stop:
            cohort.problem = str(stop)
        fit.rounds = pool.rounds - rounds_before
    checked = {name: found for name, found in predictions.items() if found}
    checking.check(pool, {fit.name: fit for fit in fits.values()}, checked, min_cell)
    for cohort, fit in fits.items():
        fit.notes = [cohort.problem] if cohort.problem else cohort.shortfalls
        fit.status = "stopped" if cohort.problem else "incomplete" if fit.notes else "ok"
        fit.recoded = [r._asdict() for r in recoded if r.column in cohort.model.columns]
    consents = {*plan.consents(len(sites)), *(["site-term"] if disclosure.site_terms else [])}
    return Results(
        format_version=results.FORMAT_VERSION,
        version=VERSION,
        sites=list(sites),
        min_cell=min_cell,
        consents=sorted(consents),
        models=list(fits.values()),
        features=factors.features,
    )
