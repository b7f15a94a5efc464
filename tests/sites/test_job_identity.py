"""Two jobs are never taken for one, on a link or in a folder."""

import shutil

import jax
import numpy as np
import optax
import pytest

import lead_jax
from lead_jax._training import fingerprint
from lead_jax._utils.settings import differences
from lead_jax.topology import ring
from tests.helpers import assert_close
from tests.sites.loops import ZERO, lead, towards
from tests.sites.memory import Network


def inside(inner, agents=2):
    return lead_jax.local_lead(inner, ring(agents), every=2)


@pytest.fixture
def job(loops, tmp_path):
    """Runs sites a and b towards a target, with their folders. Each may have its own options."""
    loops.members("ab")

    def run(target, steps=100, a=(), b=(), tx=None, **options):
        loops.network, sites = Network(), []
        for name, own in {"a": a, "b": b}.items():
            own = (
                {"checkpoints": tmp_path / name, "wait": 30, "tx": tx or lead(2)}
                | options
                | dict(own)
            )
            sites.append(loops.start(name, own.pop("tx"), towards(target, steps), **own))
        loops.run()
        return sites

    return run


def errors_of(sites):
    return [str(site.error or "") for site in sites]


def test_a_new_first_model_in_an_old_folder_is_refused_and_both_jobs_are_named(job, tmp_path):
    assert errors_of(job(1.0, job="June")) == ["", ""]
    before = {path: path.read_bytes() for path in (tmp_path / "a").rglob("*") if path.is_file()}
    error = errors_of(job(5.0, params=ZERO + 4, job="July"))[0]
    for words in ("holds the job 'June' that began on 20", "this job 'July'", "the first model is"):
        assert words in error
    assert all(path.read_bytes() == content for path, content in before.items())


def test_only_one_site_keeps_last_week_s_folder(job, tmp_path):
    """The settings and the first model are the same, and only the data is new."""
    job(1.0)
    shutil.rmtree(tmp_path / "a")
    for error in errors_of(job(5.0)):
        assert "b resumes a job that began on 20" in error
        assert "and has finished, and a has a new job" in error
        assert "give b a new folder" in error
    shutil.rmtree(tmp_path / "b")
    sites = job(5.0)
    assert_close([site.site.params for site in sites], [ZERO + 5] * 2, 1e-3)


def test_a_site_that_keeps_no_folder_is_not_handed_a_finished_job(job):
    job(1.0, a={"checkpoints": None})
    assert all("b resumes a job" in error for error in errors_of(job(5.0, a={"checkpoints": None})))


def test_a_site_that_has_lost_its_folder_rejoins_when_its_user_says_so(job, tmp_path):
    first = job(1.0)[0].site.params
    shutil.rmtree(tmp_path / "a")
    a, b = job(1.0, a={"rejoin": True})
    assert errors_of([a, b]) == ["", ""]
    assert_close([a.site.params, b.site.params], [first] * 2, 0)
    assert errors_of(job(1.0, 120)) == ["", ""]  # From then on b knows its new folder.


def test_a_finished_job_says_that_it_is_resumed_and_may_take_more_steps(job, log):
    job(1.0, 10)
    a, _ = job(1.0, 100)
    assert "Resuming a job that had finished, at step 10" in log.text
    assert_close(a.site.params, ZERO + 1, 1e-3)


def test_an_attempt_that_took_no_step_does_not_bind_its_folder(job):
    assert all(errors_of(job(1.0, b={"job": "other"})))
    assert errors_of(job(1.0, params=ZERO + 2)) == ["", ""]


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"tx": inside(optax.sgd(1.0))}, "the inner optimizer's first steps"),
        ({"params": ZERO + 1}, "the first model"),
        ({"job": "July"}, "the job's name"),
        ({"minimize": "loss"}, "minimize"),
    ],
)
def test_what_differs_is_named_at_both_ends(job, own, words):
    for error in errors_of(job(5.0, b=own, tx=inside(optax.adam(0.01)))):
        assert f"has other settings: {words}" in error
        assert "Start all sites alike" in error


@pytest.mark.slow
def test_a_site_with_another_rate_is_named_at_every_site_of_a_ring(loops, log):
    loops.members("abcde")
    sites = [
        loops.start(n, inside(optax.adam(1.0 if n == "e" else 0.01), 5), towards(1.0, 10))
        for n in "abcde"
    ]
    loops.run(*sites[:4])
    assert "the inner optimizer" in str(sites[4].error)
    assert all(site.site._runner.node.links.posted("a", "apart e") for site in sites[:4])
    assert loops.network.now < 60


def identity(inner, params):
    return fingerprint.of_a_job(inside(inner)._settings, inner, params)


PARAMS = {"w": np.random.default_rng(0).normal(size=(300, 40)).astype("f"), "b": np.zeros(40, "f")}
OPTIMIZERS = {
    "adam": lambda: optax.adam(1e-3),
    "a tenth more": lambda: optax.adam(1.1e-3),
    "decay": lambda: optax.adamw(1e-3, weight_decay=0.1),
    "sgd": lambda: optax.sgd(1e-3),
    "momentum": lambda: optax.sgd(1e-3, 0.9),
    "clipped": lambda: optax.chain(optax.clip_by_global_norm(1), optax.sgd(1e-3)),
    "warm-up": lambda: optax.adam(optax.warmup_cosine_decay_schedule(0, 1e-3, 1000, 9000)),
    "a higher peak": lambda: optax.adam(optax.warmup_cosine_decay_schedule(0, 1e-1, 1000, 9000)),
    "muon": lambda: optax.contrib.muon(1e-3),
}


def test_optimizers_are_told_apart_by_what_they_do():
    found = {name: identity(make(), PARAMS) for name, make in OPTIMIZERS.items()}
    for name, make in OPTIMIZERS.items():
        again = identity(make(), PARAMS)
        assert [other for other in found if not differences(again, found[other])] == [name]


def test_another_machine_s_rounding_or_another_key_for_noise_is_no_other_job():
    def noisy(seed):
        return optax.chain(optax.add_noise(0.1, 0.5, jax.random.key(seed)), optax.sgd(0.1))

    rounded = jax.tree.map(lambda leaf: np.nextafter(leaf, np.float32(9)), PARAMS)
    assert not differences(identity(noisy(0), PARAMS), identity(noisy(1), rounded))
    reseeded = PARAMS | {"w": np.random.default_rng(1).normal(size=(300, 40)).astype("f")}
    assert "the first model" in differences(
        identity(noisy(0), PARAMS), identity(noisy(0), reseeded)
    )


def test_the_schedule_of_a_method_is_compared(job):
    def with_peak(peak):
        return lead_jax.lead(optax.linear_schedule(peak, 0, 100), ring(2))

    errors = errors_of(job(1.0, b={"tx": with_peak(0.5)}, tx=with_peak(0.005)))
    assert all("the schedule of learning_rate" in error for error in errors)
