"""A table's job in memory: what a resume keeps, and what a partition leaves."""

import dataclasses

import numpy as np
import pytest

from lead_jax._app.jobs.spec import Spec
from lead_jax._federation.runner import is_finished
from tests.sites.memory import Network

NAMES = "abc"


class Sites:
    """Three sites, each with a part of a sorted table for least squares."""

    def __init__(self, kits, folder):
        rng, self.kits, self.folder = np.random.default_rng(0), kits, folder
        x = rng.normal([60, 27], [12, 4], (90, 2))
        table = np.c_[x, x @ [0.5, 2] + rng.normal(0, 5, 90)]
        self.parts = dict(zip(NAMES, np.split(table[table[:, 2].argsort()], [20, 60]), strict=True))
        for name, rows in self.parts.items():
            np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header="age,bmi,y", comments="")

    def start(self, network, name, out="out", flags=(), **options):
        spec = Spec(data=str(self.folder / f"{name}.csv"), target="y", **dict(flags))
        return network.start(self.kits / name, spec, self.folder / out / name, **options)

    def run(self, names, **options):
        network = Network()
        jobs = [self.start(network, name, **options) for name in names]
        network.run()
        assert [process.error for process in jobs] == [None] * len(names)
        return jobs

    def forget(self):
        for journal in self.folder.glob("out/*/job.json"):
            journal.unlink()

    def holds_the_fit_of(self, process, names):
        rows = np.concatenate([self.parts[name] for name in names])
        exact = np.linalg.lstsq(np.c_[rows[:, :2], np.ones(len(rows))], rows[:, 2])[0]
        outcome = process.job.outcome
        return sorted(outcome.runs) == list(names) and np.allclose(outcome.model, exact, 1e-4)


@pytest.fixture
def sites(network, tmp_path):
    return Sites(network(NAMES), tmp_path)


@pytest.mark.parametrize("forgets", [False, True])
def test_a_site_that_outlives_the_others_has_the_pooled_model_only_by_resuming(sites, forgets):
    sites.run(NAMES)
    if forgets:
        sites.forget()
    network = Network()
    again = sites.start(network, NAMES[0], wait=20)
    network.run()
    has_a_result = not again.error and again.job.outcome is not None
    assert (has_a_result and sites.holds_the_fit_of(again, NAMES)) == (not forgets)


def steps_after_a_kill(sites, forgets=False):
    """Of all three, killed in their third period."""
    network, flags = Network(most_delay=0.1), {"steps": 150}

    def doom(_):
        return any(getattr(process.node, "steps", 0) > 110 for process in network.processes)

    for name in NAMES:
        sites.start(network, name, flags=flags, doom=doom)
    network.run()
    if forgets:
        sites.forget()
    offers = [header for name, header, _ in sites.run(NAMES, flags=flags)[0].network.sent]
    return sum(b"gossip" in header for header in offers) // 6


def test_a_resume_goes_on_from_the_last_period(sites):
    assert 50 <= steps_after_a_kill(sites) < 55


def test_that_check_fails_when_progress_is_not_read(sites):
    assert steps_after_a_kill(sites, forgets=True) >= 150


def test_a_finished_result_is_final_and_goes_on_only_with_its_members(sites):
    first = sites.run(NAMES, flags={"steps": 60})[0].job.outcome
    for flags in ({"steps": 60}, {"steps": 10}, {}):
        (again,) = sites.run("a", flags=flags)
        assert (again.node, again.job.outcome) == (None, first)
    for process in sites.run("ab", flags={"steps": 90}, wait=2):
        assert process.job.outcome == first
    for process in sites.run(NAMES, flags={"steps": 90}):
        assert process.job.outcome.steps == 90
        assert sites.holds_the_fit_of(process, NAMES)
    network = Network()
    refused = sites.start(network, "a", without=["c"])
    network.run()
    assert "choose another folder" in str(refused.error)


def test_a_partition_gives_partial_models_that_a_resume_completes(sites):
    network = Network()
    network.part("c")
    a, b, c = (sites.start(network, name, wait=5) for name in NAMES)
    network.run()
    for process, present, missing in [(a, "ab", ["c"]), (b, "ab", ["c"]), (c, "c", ["a", "b"])]:
        assert sites.holds_the_fit_of(process, present)
        assert process.job.outcome.missing == missing
    assert sites.holds_the_fit_of(sites.run("a", wait=1)[0], "ab")  # It is not replaced by a's own.
    for process in sites.run(NAMES):
        assert sites.holds_the_fit_of(process, NAMES)
        assert is_finished(process.job, process.job.journal)


def test_without_a_member_nobody_waits_for_it(sites):
    a, b = sites.run("ab", without=["c"], wait=1000)
    assert (a.network.now < 10, a.job.outcome.missing) == (True, [])
    assert sites.holds_the_fit_of(b, "ab")


def test_a_new_folder_is_not_handed_the_result_of_other_rows(sites):
    sites.run("ab", wait=1)
    sites.parts["b"] = sites.parts["c"]
    network = Network()
    spec = dataclasses.replace(Spec(target="y"), data=str(sites.folder / "c.csv"))
    b = network.start(sites.kits / "b", spec, sites.folder / "new", wait=1)
    sites.start(network, "a", wait=1)
    network.run()
    assert sites.holds_the_fit_of(b, "ab")


def test_of_two_copies_of_a_kit_the_later_stops(network, tmp_path):
    sites, memory = Sites(network("aBc"), tmp_path), Network()
    (tmp_path / "B.csv").write_bytes((tmp_path / "b.csv").read_bytes())
    sites.start(memory, "a")
    first, second = (sites.start(memory, "B", f"{after}", after=after) for after in (1, 3))
    sites.start(memory, "c", after=15)
    memory.run()
    assert "another process is running with B's kit" in str(second.error)
    assert sorted(first.job.outcome.runs) == ["B", "a", "c"]
