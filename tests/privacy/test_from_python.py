"""`lead_jax.private` with units, dropout, frozen weights and validation."""

import dp_accounting
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lead_jax
from lead_jax._privacy import accounting
from lead_jax._privacy.accounting import Release
from lead_jax._privacy.gradients import clipped_scores, clipped_sum
from lead_jax._privacy.ledger import default_ledger
from tests.sites.loops import lead


def private(loss, epsilon=1.0, **changes):
    return lead_jax.private(
        loss, epsilon, 1e-5, **{"steps": 20, "batch_size": 100, "examples": 1000} | changes
    )


def steps(site, _):
    while site.step < 20:
        site.update()


def test_a_unit_s_rows_are_chosen_and_clipped_together():
    rng = np.random.default_rng(0)
    names, rows = rng.choice(list("pqrstu"), 40), rng.normal(1, 2, (40, 3))
    rows[5] = np.nan
    dp = private(lambda x, example: x @ example["row"], unit="patient", clip=1.5)
    examples = jax.device_put(dp.prepared({"patient": names, "row": rows}))
    means = np.array([np.nan_to_num(rows[names == name]).mean(axis=0) for name in "pqrstu"])
    wanted = means * 1.5 / np.fmax(np.linalg.norm(means, axis=1, keepdims=True), 1.5)
    total = jax.jit(lambda chosen: clipped_sum(dp, jnp.ones(3), examples, chosen)[0])
    each = np.array([total(chosen) for chosen in np.eye(40, dtype=bool)])
    np.testing.assert_allclose(each[each.any(axis=1)], wanted, 1e-5)
    assert dp.guarantee(3)["unit"] == "all rows of one patient at a site"

    scores = clipped_scores(dp, lambda _, example: example["row"][0], None, examples)
    by_row = np.nan_to_num(rows[:, 0], nan=1).clip(0, 1)
    np.testing.assert_allclose(scores, [sum(by_row[names == n].mean() for n in "pqrstu"), 6], 1e-6)
    with pytest.raises(ValueError, match="must be a dictionary"):
        dp.prepared(rows)


def test_dropout_gives_each_row_and_step_its_own_key_in_a_simulation():
    def loss(x, example, key):
        return 0 * example if key is None else x * jax.random.bernoulli(key, 0.3)

    dp = private(loss, 100, dropout=True, batch_size=1000)
    tx = lead_jax.lead(1.0, lead_jax.topology.ring(2), gamma=1e-12)
    first = lead_jax.lead_step(
        lead_jax.init_state(dp, 0.0, np.zeros((2, 1000)), tx), jax.random.key(0)
    )[0]
    second = lead_jax.lead_step(first, jax.random.key(0))[0]
    shares = -np.r_[first.params, second.params - first.params]
    np.testing.assert_allclose(shares, 0.3, atol=0.05)
    assert np.ptp(shares) > 0.005


def test_a_site_takes_dropout_and_frozen_weights_that_are_not_compiled_in(loops):
    loops.members("ab")
    base, traced = np.full(5000, 0.5), []

    def loss(x, row, key, frozen):
        traced.append(isinstance(frozen, jax.core.Tracer))
        return jnp.sum((x - frozen.mean() * jax.random.bernoulli(key, 0.6)) ** 2) / 2

    def start(name, frozen):
        dp = private(loss, 30, dropout=True, frozen=frozen)
        return loops.start(
            name,
            lead_jax.lead(0.3, lead_jax.topology.ring(2)),
            steps,
            private=dp,
            data=np.zeros(1000),
        )

    np.testing.assert_allclose(loops.run(start("a", base), start("b", base)), 0.3, atol=0.05)
    assert set(traced) == {True}
    assert default_ledger(loops.kits / "a").exists()
    sites = start("a", base), start("b", 2 * base)
    loops.run()
    assert all("the frozen model" in str(site.error) for site in sites)


def test_a_validation_is_pooled_noised_and_paid_for(loops):
    loops.members("abc")
    dp = private(lambda x, row: jnp.sum((x - row) ** 2) / 2, validations=2)

    def loop(share):
        def run(site, sleep):
            held_out = 7.0 * (np.arange(4000) < share * 4000)
            found = [site.validate(lambda _, row: row, held_out)]
            steps(site, sleep)
            site.finish()
            found.append(site.validate(lambda _, row: row, held_out))
            with pytest.raises(ValueError, match="room for 2 validations"):
                site.validate(lambda _, row: row, held_out)
            return found

        return run

    shares = {"a": 0.1, "b": 0.2, "c": 0.9}
    sites = [
        loops.start(n, lead(3), loop(shares[n]), private=dp, data=np.zeros(1000)) for n in "abc"
    ]
    loops.run(*sites)
    assert sites[0].result == sites[1].result == sites[2].result
    assert sites[0].result[0] != sites[0].result[1]
    np.testing.assert_allclose(sites[0].result, 0.4, atol=0.03)
    stated = sites[0].site.privacy
    assert stated["validation_rounds"] == 2
    assert (
        stated["epsilon"] == pytest.approx(stated["ledger_epsilon"]) == pytest.approx(1, abs=0.01)
    )
    assert dp.multiplier > private(dp.loss).multiplier


@pytest.mark.parametrize(
    ("epsilon", "rate", "count", "near"),
    [
        (0.1, 0.05, 600, 10),
        (0.5, 0.01, 10**4, 10),
        pytest.param(1, 0.003, 10**5, 1, marks=pytest.mark.slow),
        pytest.param(1, 0.001, 10**6, 1, marks=pytest.mark.soak),
    ],
)
def test_the_accountant_is_within_2_percent_of_a_fine_grid(epsilon, rate, count, near):
    multiplier = accounting.multiplier_for(epsilon, 1e-5, rate, count)
    event = dp_accounting.SelfComposedDpEvent(
        dp_accounting.PoissonSampledDpEvent(rate, dp_accounting.GaussianDpEvent(multiplier)), count
    )
    accountant = dp_accounting.pld.PLDAccountant(
        value_discretization_interval=epsilon / 100 / count**0.5
    )
    fine = accountant.compose(event).get_epsilon(1e-5)
    assert (
        fine <= accounting.epsilon_of([Release(rate, multiplier, count)], 1e-5, near) <= 1.02 * fine
    )
    assert fine > 0.98 * epsilon
