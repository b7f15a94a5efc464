"""`lead_jax.Site` on a network in memory, whose clock jumps: its rounds, its pace and its end."""

import collections
import random

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lead_jax
from lead_jax._app.jobs.spec import Spec
from lead_jax._federation.identity import authority
from lead_jax._federation.identity.enrolment import Applicant
from lead_jax._federation.identity.roster import unstated_by_hand
from lead_jax.topology import one_peer, ring
from tests.helpers import Quadratic, assert_close
from tests.sites.loops import ZERO, adam_inside, are_the_same_bits, lead, towards
from tests.sites.memory import Network

slow = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "make"),
    [
        (3, lambda n: adam_inside(one_peer(n))),
        pytest.param(
            3, lambda n: lead_jax.lead(0.1, ring(n), rounds=2, gossip_momentum=0.5), marks=slow
        ),
        pytest.param(4, lambda n: lead_jax.lead(0.1, one_peer(n)), marks=slow),
        pytest.param(5, lambda n: lead_jax.local_steps(lead(n), 3), marks=slow),
        pytest.param(4, lambda n: lead_jax.lead_adam(0.05, lead_jax.topology.star(n)), marks=slow),
    ],
)
def test_sites_follow_the_simulation_and_end_with_its_mean(loops, count, make):
    problem, tx, names = Quadratic(count), make(count), "edcba"[:count]
    loops.members(names)

    def loop(index):
        def run(site, _):
            for _ in range(24):
                site.update(problem.a[index] * (site.params - problem.b[index]))
            return np.asarray(site.params)

        return run

    sites = [loops.start(n, tx, loop(i), problem.start[0], ahead=0) for i, n in enumerate(names)]
    finals = loops.run(*sites)
    x, update = jnp.tile(problem.start[0], (count, 1)), jax.jit(tx.update)
    state = tx.init(x)
    for _ in range(24):
        moves, state = update(problem.gradient(x), state, x)
        x += moves
    assert_close(np.array([site.result for site in sites]), x, 1e-6)
    assert are_the_same_bits(finals)
    assert_close(finals[0], x.mean(axis=0), 1e-6)


LARGE = [np.linspace(0, 1, size) for size in (70_000, 9, 600)]


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("lead_jax._federation.learner._LEAST_IN_A_BATCH", 500)
    monkeypatch.setattr("lead_jax._federation.lending._LEAST_ENTRIES", 500)


@pytest.mark.slow
@pytest.mark.parametrize("are_alike", [True, pytest.param(False, marks=slow)])
def test_a_large_model_starts_by_a_digest_or_in_parts_and_its_arrays_stay_valid(
    loops, as_if_large, are_alike, tmp_path
):
    loops.members("ab")
    tx, starts = adam_inside(ring(2)), [LARGE, [x + 1e-7 * (not are_alike) for x in LARGE]]

    def loop(goal):
        def run(site, _):
            opening, kept = site.bytes_sent, []
            for _ in range(10):
                kept.append(jax.device_put(site.params, jax.devices()[0]))
                site.update([x - goal for x in site.params])
            return opening, kept

        return run

    options = [{"checkpoints": tmp_path / "fit"}, {}]
    sites = [loops.start(n, tx, loop(i), starts[i], **options[i]) for i, n in enumerate("ab")]
    finals = loops.run(*sites)
    x, update = jax.tree.map(lambda *own: jnp.stack(own), *starts), jax.jit(tx.update)
    state = tx.init(x)
    for step in range(10):
        assert_close(sites[1].result[1][step], [leaf[1] for leaf in x], 1e-6)
        moves, state = update([leaf - np.arange(2)[:, None] for leaf in x], state, x)
        x = optax.apply_updates(x, moves)
    assert are_the_same_bits(finals)
    assert_close(finals[0], lead_jax.mean_model(x), 1e-6)
    assert (sites[0].result[0] < 0.01 * 8 * 70_609) == are_alike
    assert max(len(body) for *_, body in loops.network.sent) == 8 * 70_000  # The largest leaf.
    again = lead_jax.Site(loops.kits / "a", tx, LARGE, checkpoints=tmp_path / "fit")
    assert_close(again._holdings.learner.local, sites[0].site._holdings.learner.local, 0)


@slow
def test_one_that_joins_late_takes_a_large_model_in_parts(loops, as_if_large):
    loops.members("ab")
    goal = [0 * x + 5 for x in LARGE]
    a = loops.start("a", lead(2), towards(goal, 200, each=0.1), LARGE, wait=0)
    b = loops.start("b", lead(2), lambda site, _: jax.device_get(site.params), LARGE, after=10)
    loops.run(a, b)
    assert_close(b.result, goal, 1e-3)


def test_a_neighbour_is_waited_for_through_a_long_compile(loops, log):
    loops.members("ab")
    a = loops.start("a", lead(2), towards(0.0), wait=10)
    b = loops.start("b", lead(2), towards(10.0, first=200), wait=10)
    loops.run(a, b)
    assert_close([a.result[0], b.result[0]], [ZERO + 5] * 2, 1e-4)
    assert "Waiting for b" in log.text


def test_a_patience_that_is_given_holds_and_sites_names_only_whose_gradients_came(loops):
    loops.members("ab")
    a = loops.start("a", lead(2), towards(0.0, 20), patience=1)
    b = loops.start("b", lead(2), towards(10.0, 20, first=100), patience=1)
    assert are_the_same_bits(loops.run(a, b))
    assert (a.result[0].tolist(), a.result[1], a.site.sites) == ([0, 0, 0], ["a"], ["a", "b"])


def test_a_site_that_meets_nobody_raises(loops):
    loops.members("ab")
    alone = loops.start("a", lead(2), towards(0.0))
    loops.run()
    assert isinstance(alone.error, TimeoutError)
    assert "No other site came in 600 s" in str(alone.error)


def test_the_lead_over_a_slow_site_is_bounded(loops):
    loops.members("ab")
    tx, leads = adam_inside(ring(2)), []
    b = loops.start("b", tx, towards(1.0, 60, each=3))
    a = loops.start(
        "a", tx, towards(0.0, 60, look=lambda own: leads.append(own.step - b.site.step)), ahead=1
    )
    loops.run(a, b)
    assert max(leads) == 4  # One period.


def test_sites_are_weighed_by_their_examples_and_so_are_their_buffers(loops):
    loops.members("ab")
    a, b = (
        loops.start(name, lead(2), towards(goal), examples=n, buffers={"mean": goal, "count": n})
        for name, goal, n in [("a", 0.0, 100), ("b", 101.0, 10_000)]
    )
    assert_close(loops.run(a, b), [ZERO + 100] * 2, 1e-4)
    assert_close([a.site.buffers["mean"], b.site.buffers["mean"]], [100.0] * 2)
    assert (a.site.buffers["count"], b.site.buffers["count"]) == (100, 10_000)


def test_average_is_weighted_the_same_everywhere_and_may_come_at_different_steps(loops):
    loops.members("abc")

    def loop(index):
        def run(site, sleep):
            towards(1.0, 10 + 7 * index)(site, sleep)
            early = site.average({"x": index, "nan": np.nan if index == 0 else 1.0}, weight=index)
            site.finish()
            return early, site.average([np.full(2, index / 10)])

        return run

    sites = [loops.start(name, lead(3), loop(i)) for i, name in enumerate("abc")]
    loops.run(*sites)
    assert are_the_same_bits([site.result for site in sites])
    assert_close(sites[0].result, ({"x": 5 / 3, "nan": 1.0}, [np.full(2, 0.1)]))


def test_averages_of_other_shapes_are_named_at_both_ends(loops):
    loops.members("ab")
    sites = [loops.start(n, lead(2), lambda site, _, n=n: site.average({n: 1.0})) for n in "ab"]
    loops.run()
    assert all("a averages ['a'][], and b ['b'][]" in str(site.error) for site in sites)


@slow
def test_those_who_finish_do_not_wait_for_ever_for_one_that_hangs(loops, log):
    loops.members("abc")

    def hangs(site, sleep):
        towards(9.0, 20)(site, sleep)
        sleep(500)

    def finishes(site, sleep):
        towards(0.0, 20)(site, sleep)
        site.finish()
        return loops.network.now

    a, c = (loops.start(name, lead(3), finishes, wait=30) for name in "ac")
    loops.start("b", lead(3), hangs)
    assert are_the_same_bits(loops.run(a, c))
    assert (30 < a.result < 50, "Finished without b" in log.text) == (True, True)


@slow
def test_a_site_that_returns_takes_the_others_model_and_is_waited_for(loops):
    loops.members("abc")
    seen = []
    a, b = (loops.start(n, lead(3), towards(t, 400, each=0.1)) for n, t in [("a", 0), ("b", 3)])
    loops.start("c", lead(3), towards(12, 400, each=0.1), doom=lambda _: loops.network.now > 10)

    def returns(site, sleep):
        assert_close(site.params, ZERO + 1.5, 0.1)  # The optimum of a and b.
        towards(12, 400, each=0.1, look=lambda _: seen.append(a.site.step))(site, sleep)

    c = loops.start("c", lead(3), returns, after=20)
    assert_close(loops.run(a, b, c), [ZERO + 5] * 3, 1e-4)
    assert seen[0] > 150
    assert seen[150] <= seen[0] + 2


def survives(loops, seed):
    """A site dies at any moment, and returns. All average now and then."""
    rng, loops.network = random.Random(seed), Network(seed, 0.05)
    tx, victim, results = lead(4), rng.choice("abcd"), collections.defaultdict(set)

    def loop(index):
        def run(site, sleep):
            for steps in range(10, 31, 10):
                towards(index, steps, each=0.05)(site, sleep)
                mean = site.average(rng.random())
                if "abcd"[index] != victim:
                    results[steps].add(mean)
            site.finish()

        return run

    death = rng.uniform(0.3, 4)
    sites = {n: loops.start(n, tx, loop(i), wait=30) for i, n in enumerate("abcd")}
    sites[victim].doom = lambda _: loops.network.now > death
    if seed % 2:
        loops.start(
            victim, tx, loop("abcd".index(victim)), after=death + rng.uniform(1, 3), wait=30
        )
    finals = loops.run(*(site for name, site in sites.items() if name != victim))
    return are_the_same_bits(finals) and all(len(means) == 1 for means in results.values())


@slow
def test_the_survivors_of_a_death_agree_on_every_average_and_on_the_model(loops):
    loops.members("abcd")
    assert [seed for seed in range(8) if not survives(loops, seed)] == []


def test_a_gradient_that_is_not_finite_is_skipped_and_raises_before_the_next_message(
    loops, tmp_path
):
    loops.members("ab")
    tx, start, before = adam_inside(ring(2)), {"u": ZERO, "v": ZERO}, []

    def loop(site, sleep):
        before.append(towards({"u": 1, "v": 1}, 6)(site, sleep)[0])
        site.update({"u": ZERO + 1, "v": ZERO + np.nan}, buffers=np.nan)
        before.append(jax.device_get(site.params))
        towards({"u": 1, "v": 1})(site, sleep)

    a = loops.start("a", tx, loop, start, buffers=1.0, checkpoints=tmp_path / "fit")
    loops.run(loops.start("b", tx, towards({"u": 1, "v": 1}, 20), start, buffers=1.0))
    assert "['v'] was not finite in step 7" in str(a.error)
    assert are_the_same_bits(before)
    again = lead_jax.Site(loops.kits / "a", tx, start, buffers=0.0, checkpoints=tmp_path / "fit")
    assert (again.step, again.buffers, again.sites) == (8, 1.0, ["a", "b"])


@pytest.mark.parametrize(
    ("curvature", "since"),
    [(40, 100), *(pytest.param(*own, marks=slow) for own in [(40, 10), (1e7, 0), (1e4, 100)])],
)
def test_a_model_that_blows_up_is_cut_off_and_the_others_arrive(loops, curvature, since, log):
    loops.members("abc")
    largest = []

    def unstable(site, _):
        while True:
            site.update((site.params - 3) * (curvature if site.step >= since else 1))

    def look(site):
        largest.append(abs(site.params).max())

    a, b = (loops.start(n, lead(3), towards(t, 300, look=look)) for n, t in [("a", 0), ("b", 2)])
    c = loops.start("c", lead(3), unstable)
    assert_close(loops.run(a, b), [ZERO + 1] * 2, 1e-4)
    assert "blew up" in str(c.error)
    assert max(largest) < 50
    assert "c reports: its model blew up" in log.text
    assert loops.network.now < 60  # Nobody waits for it at the end.


@slow
def test_a_site_that_is_pulled_far_from_its_own_optimum_is_not_taken_for_blown_up(loops):
    loops.members("abcd")
    targets = zip("abcd", [1e-3, 0, 0, 4000], strict=True)
    sites = [
        loops.start(name, lead(4), towards(target, 300), accept=["d"]) for name, target in targets
    ]
    assert_close(loops.run(*sites), [ZERO + 1000] * 4, 1e-3)


def test_leaves_in_another_order_are_refused(loops):
    loops.members("ab")
    models = [collections.OrderedDict.fromkeys(names, ZERO) for names in ("uv", "vu")]
    sites = [loops.start(n, lead(2), None, model) for n, model in zip("ab", models, strict=True)]
    loops.run()
    assert all("the order of the leaves" in str(site.error) for site in sites)


@pytest.mark.parametrize("alike", [True, False])
def test_a_frozen_leaf_is_never_sent_and_must_be_alike(loops, alike):
    loops.members("ab")
    inner = optax.partition(
        {"on": optax.adam(0.1), "off": optax.set_to_zero()}, {"e": "off", "w": "on"}
    )
    tx, goal = lead_jax.local_lead(inner, ring(2), every=2), {"e": 7.0, "w": 1.0}
    first, second = (np.full(5000, value) for value in (0.1, 0.1 if alike else 0.2))
    a = loops.start("a", tx, towards(goal, 4), {"e": first, "w": ZERO})
    b = loops.start("b", tx, towards(goal, 4), {"e": second, "w": ZERO})
    if alike:
        assert all((model["e"] == first).all() and model["w"].all() for model in loops.run(a, b))
        assert sum(len(body) for *_, body in loops.network.sent) < 5000  # The leaf has 40,000.
    else:
        loops.run()
        assert all("the frozen leaf ['e']" in str(site.error) for site in (a, b))


@pytest.mark.parametrize("names", ["hABCD", pytest.param("hAbCD", marks=slow)])
def test_sites_that_only_dial_out_train_through_a_relay(loops, names, log):
    loops.members(names)
    loops.network.relay(loops.kits / "h")
    tx = lead_jax.lead(0.1, one_peer(4), rounds=2)
    sites = [loops.start(name, tx, towards(i, 150)) for i, name in enumerate(names[1:])]
    assert_close(loops.run(*sites), [ZERO + 1.5] * 4, 1e-4)
    assert ("through h" in log.text, "Finished without" in log.text) == (True, False)
    assert sites[0].site.sites == sorted(names[1:])


@slow
def test_a_member_with_data_forwards_and_so_does_one_beside_a_firewall(loops, log):
    loops.members("aBCd")
    loops.network.walls = {"Cd"}
    tx = lead_jax.lead(0.1, lead_jax.topology.complete(4))
    sites = [loops.start(name, tx, towards(i, 150)) for i, name in enumerate("aBCd")]
    assert_close(loops.run(*sites), [ZERO + 1.5] * 4, 1e-4)
    assert "Linked with d, through a" in log.text
    assert "Linked with B, through a" in log.text


def test_a_table_is_fitted_through_a_relay(network, tmp_path):
    kits, memory, rng = network("hABC"), Network(), np.random.default_rng(0)
    rows, sites = rng.normal(size=(3, 30, 3)), []
    memory.relay(kits / "h")
    for name, own in zip("ABC", rows, strict=True):
        np.savetxt(
            path := tmp_path / f"{name}.csv", own, delimiter=",", header="u,v,y", comments=""
        )
        sites.append(memory.start(kits / name, Spec(data=str(path)), tmp_path / name))
    memory.run()
    pooled = rows.reshape(-1, 3)
    exact = np.linalg.lstsq(np.c_[pooled[:, :2], np.ones(90)], pooled[:, 2])[0]
    for site in sites:
        assert site.job.outcome.missing == []
        assert_close(np.array(site.job.outcome.model), exact, 1e-4)


@slow
def test_links_named_by_hand_limit_who_sees_a_model(loops, tmp_path, log):
    addresses = [Applicant(name, f"127.0.0.1:{port}") for port, name in enumerate("abcd", 1)]
    authority.create(tmp_path, addresses, ring(4))
    loops.kits, tx = tmp_path, lead_jax.lead(0.1, lead_jax.topology.complete(4))

    def loop(target):
        return lambda site, sleep: (
            towards(target)(site, sleep),
            set(site._runner.node.links.peers),
        )[1]

    sites = [loops.start(name, tx, loop(i)) for i, name in enumerate("abcd")]
    assert_close(loops.run(*sites), [ZERO + 1.5] * 4, 1e-4)
    assert [site.result for site in sites] == [set("bd"), set("ac")] * 2


def test_an_earlier_roster_is_free_where_it_has_the_default_ring():
    names, founders = list("abcde"), [("a", "b"), ("a", "d"), ("b", "c"), ("c", "d")]
    assert unstated_by_hand(names, [*founders, ("e", "a")]) == ("e",)
    assert unstated_by_hand(names[:2], founders[:1]) == ()
    assert unstated_by_hand(names[:4], founders[:3]) == tuple("abcd")
    assert unstated_by_hand(names[:4], founders) == ()


def test_the_final_model_is_one_file_and_no_stack_of_agents(loops, tmp_path):
    loops.members("ab")
    start = {"w": jnp.zeros(3, jnp.bfloat16)}
    options = {"buffers": {"var": 2.0}, "checkpoints": tmp_path / "fit"}
    with pytest.raises(FileNotFoundError, match="Site that has finished"):
        lead_jax.load_model(tmp_path)
    a = loops.start("a", lead(2), towards({"w": 0.0}, 9), start, **options)
    b = loops.start("b", lead(2), towards({"w": 4.0}, 9), start, buffers={"var": 4.0})
    final, saved = loops.run(a, b)[1], lead_jax.load_model(tmp_path / "fit")
    assert (saved.params["w"] == final["w"].astype("f")).all()
    assert (saved.buffers, saved.description["sites"]) == ({"var": 3}, ["a", "b"])
    for one_model in (a.site.params, {"w": jnp.zeros((3, 2)), "b": jnp.zeros(2)}):
        with pytest.raises(ValueError, match="one model already"):
            lead_jax.mean_model(one_model)
