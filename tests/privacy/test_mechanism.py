"""Clipping, sampling and noise against their formulas, in a simulation and between real nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lead_jax
from experiments.privacy import audit
from lead_jax._federation.private_steps import PrivateSteps
from lead_jax._privacy import scaling
from lead_jax._privacy.accounting import Release
from lead_jax._privacy.gradients import clipped_sum
from lead_jax._privacy.ledger import Accounts
from tests.helpers import mesh_of
from tests.sites.helpers import until

SIZE = 40_000


def inner(params, example):
    """Its gradient is the example."""
    return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, params, example)))


def private(loss=inner, **changes):
    return lead_jax.private(
        loss, 1.0, 1e-5, **{"steps": 20, "batch_size": 10, "examples": 100} | changes
    )


def covariance(z, agents, r=2.0, colluders=1):
    h = agents - colluders
    own = z**2 * (1 / h + (1 - 1 / h) / (1 + h * r**2))
    return own * (np.eye(agents) + r**2 * (agents * np.eye(agents) - 1))


def assert_covariance(draws, wanted):
    """Whitened, so that the small variance of the mean is checked as closely as the rest."""
    white = np.linalg.solve(np.linalg.cholesky(wanted), np.asarray(draws, float))
    np.testing.assert_allclose(np.cov(white), np.eye(len(wanted)), atol=0.045)


def test_every_example_is_clipped_as_a_whole_and_one_that_is_not_finite_is_zero():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(37, 5)) * np.logspace(-3, 12, 37)[:, None]).astype("f")
    rows[3, 0], rows[9, 4], rows[12, 1], rows[20] = np.nan, np.inf, 1e30, 0
    data, params = (
        {"a": jnp.array(rows[:, :2]), "b": jnp.array(rows[:, 2:])},
        {"a": jnp.ones(2), "b": jnp.ones(3)},
    )
    total = jax.jit(
        lambda chosen: jnp.hstack(
            jax.tree.leaves(clipped_sum(private(clip=0.7), params, data, chosen)[0])
        )
    )
    each = np.array([total(chosen) for chosen in np.eye(37, dtype=bool)])
    norms = np.linalg.norm(rows.astype(float), axis=1, keepdims=True)
    wanted = np.where(norms < 1e19, rows, 0) * 0.7 / np.fmax(norms, 0.7)
    np.testing.assert_allclose(each, wanted, 1e-5)
    assert np.linalg.norm(each, axis=1).max() <= 0.7 * (1 + 1e-6)
    np.testing.assert_allclose(total(np.ones(37, bool)), wanted.sum(axis=0), 1e-5)


def test_the_multiplier_is_balle_and_wang_s_where_all_rows_are_in_each_step():
    mu = 20**0.5 / private(batch_size=100).multiplier
    delta = stats.norm.cdf(mu / 2 - 1 / mu) - np.e * stats.norm.cdf(-mu / 2 - 1 / mu)
    assert 0.97e-5 < delta <= 1e-5


def first_gradients(dp, data, params, **options):
    """With no mixing, a step at the rate 1 shows each agent's own."""
    tx = lead_jax.lead(1.0, lead_jax.topology.ring(len(data)), gamma=1e-12)
    state = lead_jax.init_state(dp, params, data, tx, **options)
    return -lead_jax.lead_step(state, jax.random.key(0))[0].params * dp.batch_size / dp.clip


@pytest.mark.one_in(quick=3)
@pytest.mark.parametrize(
    ("noise", "devices"), [("shared", 0), ("shared", 2), ("local", 0), ("central", 0)]
)
def test_a_simulation_s_noise_has_the_formula_s_covariance(noise, devices):
    dp = private(lambda x, example: 0 * x[0], noise=noise, clip=3.0)
    options = {"mesh": mesh_of(devices)} if devices else {}
    alone = {"local": np.eye(4), "central": np.eye(4) / 4}
    wanted = alone.get(noise, covariance(1, 4)) * dp.multiplier**2
    assert_covariance(first_gradients(dp, np.zeros((4, 100)), jnp.zeros(SIZE), **options), wanted)


def test_batches_are_poisson_and_steps_past_the_last_use_no_row():
    dp = private(lambda x, example: x * example, steps=2000, clip=1.0)
    chosen = np.ones((2, 100))
    tx = lead_jax.lead(1.0, lead_jax.topology.ring(2), gamma=1e-12)
    states = [lead_jax.init_state(dp, 0.0, data, tx) for data in (0 * chosen, chosen)]

    def sums(state):
        step = lambda own, _: (new := lead_jax.lead_step(own, jax.random.key(0))[0], new.params)  # noqa: E731
        return np.diff(jax.lax.scan(step, state, length=2010)[1], axis=0, prepend=0) * -10

    counts = (sums(states[1]) - sums(states[0])).round()
    assert (counts[:2000].mean(), counts[:2000].var()) == pytest.approx((10, 9), rel=0.1)
    assert not counts[2000:].any()


def test_sites_noise_has_the_formula_s_covariance_and_rises_when_a_partner_leaves():
    dp, params = private(lambda x, example: 0 * x[0]), np.zeros(SIZE, "f")
    accounts = (Accounts((), None, None, 1e-5) for _ in range(4))
    sites = [PrivateSteps(dp, np.zeros(100), params, None, own) for own in accounts]
    with audit.linked(4) as nodes:
        audit.begin(sites, nodes)
        first = [10 * site.gradient(params, 0) for site in sites]
        assert_covariance(first, covariance(dp.multiplier, 4))
        nodes[3].close()
        until(lambda: all(len(node.links.present) == 3 for node in nodes[:3]))
        second = [10 * site.gradient(params, 1) for site in sites[:3]]
        pair = sites[2]._noise._partners()[0]
        with pytest.raises(AssertionError, match="never be used twice"):
            sites[0].gradient(params, 1)
    own, stated = sites[0].guarantee()["own_multiplier"], sites[0].guarantee()["honest"]
    assert (stated, own > dp.own_multiplier(3) > dp.own_multiplier(4)) == (2, True)
    assert_covariance(second, own**2 * np.eye(3) + pair.multiplier**2 * (3 * np.eye(3) - 1))
    # A curious third, given the other's release, still meets a centre's noise at one site.
    hidden = own**2 * np.eye(2) + pair.multiplier**2 * (2 * np.eye(2) - 1)
    assert np.linalg.inv(hidden)[0, 0] <= dp.multiplier**-2


def test_the_scaling_finds_any_unit_and_one_row_moves_each_sum_by_at_most_one():
    rng = np.random.default_rng(0)
    centres, spreads = np.array([0, 2020, -3e6, 1e-4]), np.array([1, 5, 1e6, 3e-5])
    columns, cost, totals = (
        rng.normal(centres, spreads, (20_000, 4)),
        Release(1.0, 40.0, scaling.SUMS),
        [],
    )
    columns[::9, 0] = np.nan

    def release(total):
        totals.append(total + cost.noise_multiplier * rng.normal(size=total.shape))
        return totals[-1]

    found = scaling.learn(columns, 20_000, cost.noise_multiplier, release)
    np.testing.assert_allclose((found[0] - centres) / spreads, 0, atol=0.2)
    np.testing.assert_allclose(found[1], spreads, 0.3)
    assert len(totals) == cost.steps
    for row in ([1e300, -1e300, 0, np.nan], centres):
        replies, norms = iter(totals), []

        def replay(total, replies=replies, norms=norms):
            norms.append(np.linalg.norm(total))
            return next(replies)

        scaling.learn(np.array([row], float), 20_000, cost.noise_multiplier, replay)
        assert 0.5 < max(norms) <= 1 + 1e-12


@pytest.mark.slow
def test_an_audit_by_canaries_passes_and_fails_with_too_little_noise():
    small = {"sites": 4, "canaries": 4000, "steps": 60}
    assert audit.lower_bound(1, **small) < 1 < audit.lower_bound(8, **small)


@pytest.mark.slow
def test_the_audit_passes_for_a_unit_of_eight_rows_and_fails_if_they_are_clipped_apart():
    small = {"sites": 4, "canaries": 2000, "steps": 40, "rows_of_a_canary": 8}
    assert audit.lower_bound(1, **small) < 1 < audit.lower_bound(1, **small, together=False)


def test_what_would_void_the_guarantee_is_refused():
    tx, data = lead_jax.lead(0.1, lead_jax.topology.ring(2)), np.zeros((2, 100))
    dp = private(lambda x, example: 0.0 * example)
    for reason, start in {
        "BatchNorm": lambda: lead_jax.init_state(dp, {"BatchNorm_0": {"scale": 1.0}}, data, tx),
        "not trained": lambda: lead_jax.init_state(dp, 0.0, data, tx, model_state={"mean": 0.0}),
        "own batches": lambda: lead_jax.init_state(dp, 0.0, data, tx, batch_size=5),
        "number of rows": lambda: lead_jax.init_state(dp, 0.0, np.zeros((2, 50_000)), tx),
        "its own batch": lambda: lead_jax.run(
            lead_jax.init_state(dp, 0.0, data, tx), jax.random.key(0), 1, batches=[data]
        ),
    }.items():
        with pytest.raises(ValueError, match=reason):
            start()
    with pytest.raises(TypeError, match="callable"):
        jax.grad(dp)
