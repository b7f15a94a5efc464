"""A site whose gradients, buffers or loss are far out is named, and an honest one is not."""

from pathlib import Path

import numpy as np
import pytest

import lead_jax
from lead_jax._federation import vetting
from tests.helpers import assert_close
from tests.sites.jobs import table
from tests.sites.loops import ZERO, adam_inside, lead, towards
from tests.sites.memory import Network


def scaled(factor, target=1.0, steps=40, since=0, buffer=None):
    def loop(site, _):
        while site.step < steps:
            grads = (site.params - target) * (factor if site.step >= since else 1)
            site.update(grads, buffers=buffer)

    return loop


@pytest.mark.parametrize("names", ["abc", pytest.param("abcdefgh", marks=pytest.mark.slow)])
def test_far_gradients_stop_every_site_before_they_reach_any(loops, names, tmp_path):
    loops.members(names)
    tx = adam_inside(lead_jax.topology.one_peer(len(names)))
    sites = [
        loops.start(
            n, tx, scaled(255 if n == "c" else 1, -9 if n == "c" else 1), checkpoints=tmp_path / n
        )
        for n in names
    ]
    loops.run()
    for site in sites:
        assert isinstance(site.error, lead_jax.SuspectSite)
        assert site.error.site == "c"
        assert "The gradients of c are" in str(site.error)
        assert site.name == "c" or "c" not in site.site.sites
    assert not any(
        b'"gossip"' in header and b'"sites"' in header
        for n, header, _ in loops.network.sent
        if n == "c"
    )
    assert list((tmp_path / "a").glob("step-*"))
    assert not list((tmp_path / "c").glob("step-*"))


@pytest.mark.parametrize("steps", [40, 2])  # The shorter run ends before its first message.
def test_far_buffers_are_not_averaged_in(loops, steps):
    loops.members("abc")
    tx, start = adam_inside(lead_jax.topology.ring(3)), {"var": np.ones(2), "many": np.ones(9999)}
    buffers = {n: start | {"var": np.full(2, 650.0 if n == "b" else 1.0)} for n in "abc"}
    sites = [
        loops.start(n, tx, scaled(1, steps=steps, buffer=buffers[n]), buffers=start) for n in "abc"
    ]
    loops.run()
    assert all("The buffers of b are 650 times" in str(site.error) for site in sites)
    assert sites[0].site.buffers["var"].tolist() == [1, 1]


def test_gradients_that_go_wrong_later_are_named_and_one_bad_batch_is_not(loops):
    loops.members("abc")
    tx = adam_inside(lead_jax.topology.ring(3))

    def with_a_spike(site, _):
        while site.step < 60:
            site.update((site.params - 9) * (1000 if site.step == 30 else 1))

    loops.run(
        *(
            loops.start(n, tx, with_a_spike if n == "c" else scaled(1, 9, 60), ZERO + 5)
            for n in "abc"
        )
    )
    loops.network = Network()
    sites = [
        loops.start(n, tx, scaled(1000 if n == "c" else 1, 9, 60, since=30), ZERO + 5)
        for n in "abc"
    ]
    loops.run()
    assert [site.error.site for site in sites] == ["c"] * 3


def test_scores_before_the_first_step_do_not_let_a_site_pass_unseen(loops):
    loops.members("abc")
    loops.network = Network(0, 0.1)

    def loop(factor):
        return lambda site, sleep: (site.evaluate(lambda *_: 1.0), scaled(factor)(site, sleep))

    sites = [loops.start(n, lead(3), loop(100 if n == "a" else 1)) for n in "abc"]
    loops.run()
    assert [site.error.site for site in sites] == ["a"] * 3


@pytest.mark.parametrize(
    ("options", "names", "optimum"),
    [({"accept": ["c"]}, "abc", 1001), ({"without": ["c"]}, "ab", 1.5)],
)
def test_users_can_accept_a_site_or_go_on_without_it(loops, options, names, optimum):
    loops.members("abc")
    targets = {"a": 1.0, "b": 2.0, "c": 3000.0}
    sites = [loops.start(name, lead(3), towards(targets[name]), **options) for name in names]
    assert_close(loops.run(*sites), [ZERO + optimum] * len(names), 1e-4)
    assert loops.network.now < 60


def test_a_site_that_returns_at_the_optimum_does_not_make_the_other_look_far(loops):
    loops.members("ab")
    a = loops.start("a", lead(2), towards(5.0, 400, each=0.1))
    loops.start("b", lead(2), towards(5.0, 400, each=0.1), doom=lambda _: loops.network.now > 10)
    assert_close(
        loops.run(a, loops.start("b", lead(2), towards(5.0, 400), after=12)), [ZERO + 5] * 2, 1e-4
    )


@pytest.mark.parametrize(
    ("own", "others", "is_far"),
    [
        (100, [1, 2], True),
        (100, [1], True),
        (100, [1, 2, 3, 90], True),  # Two sites with one fault.
        (100, [1, 90], False),  # The small one is the odd one.
        (100, [1, 2, 10], False),
        (50, [1, 2], False),
        (1, [0, 0], False),
    ],
)
def test_far_from_all_others(own, others, is_far):
    assert (vetting.far_above(own, others) is not None) == is_far


def test_a_loss_is_far_only_beyond_what_chance_gives_a_small_site():
    usual = {"a": (0.2, 5000), "b": (0.3, 5000)}
    assert vetting.far_losses(usual | {"c": (0.7, 5000)}) == {"c": 0.25}
    assert vetting.far_losses(usual | {"c": (0.7, 20)}) == {}
    assert vetting.far_losses({"a": (0.001, 1), "b": (0.002, 1), "c": (0.02, 1)}) == {}


def test_a_smaller_factor_counts_only_where_many_other_sites_lie_together():
    def far(*others):
        return list(vetting.far_losses({i: (x, 5000) for i, x in enumerate([4.7, *others])}))

    assert far(2.2, 2.4, 2.7, 2.7, 2.9) == [0]
    assert far(1.2, 2.4, 2.7, 2.7, 3.9) == far(2.7, 2.9) == []


@pytest.mark.parametrize("how", ["evaluate", "average"])
def test_a_far_loss_marks_a_loop_s_model(loops, how, tmp_path, log):
    loops.members("abc")

    def loop(loss):
        def run(site, sleep):
            towards(1.0, 5)(site, sleep)
            site.finish()
            getattr(site, how)(
                {"loss": loss} if how == "average" else lambda *_: {"loss": loss}, 300
            )

        return run

    losses = {"a": 0.3, "b": 2.5, "c": 0.4}
    sites = [loops.start(n, lead(3), loop(losses[n]), checkpoints=tmp_path / n) for n in "abc"]
    loops.run(*sites)
    assert [site.site.suspects for site in sites] == [["b"]] * 3
    about = lead_jax.load_model(tmp_path / "c").description
    assert (about["status"], about["suspect"]) == ("suspect", ["b"])
    assert "The loss of b on the shared model is 2.5" in log.text


@pytest.mark.slow
def test_the_command_exits_with_3_until_the_site_is_accepted_or_left_out(jobs, cli, capsys):
    sites = jobs("network")
    table(2, 300, sign=-1).to_csv("c.csv", index=False)
    assert sites.run("out") == [3] * 3
    assert capsys.readouterr().err.count("add --resume --accept c") == 3
    for name in "abc":
        assert (sites.row("out", name)["status"], sites.row("out", name)["suspect"]) == (
            "suspect",
            ["c"],
        )
    assert "The model is suspect" in cli("predict", "out/a/model-lead.npz", "test.csv")[2]
    assert sites.run("out", names="a") == [3]
    assert sites.run("out", "--accept", "c", names="a") == [0]
    assert sites.row("out", "a")["accepted"] == ["c"]
    assert sites.model("out", "a").description["status"] == "ok"
    assert sites.run("two", "--without", "c", names="ab") == [0] * 2

    table(2, 1000).assign(u=lambda rows: 255 * rows.u).to_csv("c.csv", index=False)
    capsys.readouterr()
    assert sites.run("unscaled") == [3] * 3
    assert capsys.readouterr().err.count("The gradients of c are") == 3
    assert not list(Path("unscaled").glob("*/model-*"))
