"""A plan's steps, in order. All members take each step together."""

from collections.abc import Callable, Sequence

import threadpoolctl

from lead_jax._analysis import checking, design, inference, results, tallies
from lead_jax._analysis.cohorts import Census
from lead_jax._analysis.disclosure import Disclosure
from lead_jax._analysis.fitting import Fitting, WideSolver
from lead_jax._analysis.holders import Holder
from lead_jax._analysis.plan import Plan
from lead_jax._analysis.pool import PlanPool
from lead_jax._analysis.results import Fit, Results
from lead_jax._utils.version import VERSION


# The products are small. BLAS's threads would spin, and on a busy machine take ten times as long.
@threadpoolctl.threadpool_limits.wrap(1, "blas")
def conduct(
    plan: Plan,
    holders: Sequence[Holder],
    pool: PlanPool,
    sites: Sequence[str],
    least: int,
    wide: WideSolver,
    say: Callable[[str], None],
) -> Results:
    """`holders` are this process's. `least` is the largest `min_cell` among all `sites`."""
    census = Census(plan, holders, pool, say)
    fits = {c: Fit(c.model.name, c.model.family, c.model.keys.formula) for c in census.cohorts}
    (disclosure := Disclosure(census, least, sites)).check()
    tallies.count(census, disclosure.aside, fits)
    predictions = {}
    for cohort in census.live:
        fit, before = fits[cohort], pool.rounds
        try:
            own = design.of(census, cohort, fit, least)
            cohort.shortfalls += inference.aliased_in_words(own, fit.family)
            folds = disclosure.fold_count(cohort) if cohort.folds else 0
            predictions[fit.name] = Fitting(cohort, fit, own, pool, wide).run(folds)
            del own
        except design.Stop as stop:
            cohort.problem = str(stop)
        fit.rounds = pool.rounds - before
    named = {fit.name: fit for fit in fits.values()}
    checking.check(pool, named, {name: own for name, own in predictions.items() if own}, least)
    for cohort, fit in fits.items():
        fit.notes = [cohort.problem] if cohort.problem else cohort.shortfalls
        fit.status = "stopped" if cohort.problem else "incomplete" if fit.notes else "ok"
    needs = {*plan.consents(len(sites)), *["site-term"] * bool(disclosure.site_terms)}
    about = list(sites), least, sorted(needs), census.types
    return Results(results.FORMAT_VERSION, VERSION, *about, list(fits.values()))
