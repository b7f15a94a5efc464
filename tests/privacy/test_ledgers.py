"""Private sites that die and resume: all that they spend is counted, and stated once."""

import json
import shutil
from pathlib import Path

import pytest

from lead_jax._privacy.accounting import Release, epsilon_of
from lead_jax._privacy.ledger import default_ledger
from tests.sites.jobs import NAMES, STEPS, statuses
from tests.sites.memory import Network

pytestmark = pytest.mark.slow


def releases(path):
    return [Release(*own) for own in json.loads(Path(path).read_text())["releases"]]


def killed_at(sites, step, *flags):
    network = Network()

    def doom(_):
        return any(getattr(process.node, "steps", 0) >= step for process in network.processes)

    for name in NAMES:
        sites.start(network, name, "out", *(f.format(name) for f in flags), doom=doom)
    network.run()


def test_when_all_die_few_steps_are_lost_and_a_resume_remembers_its_ledger(jobs):
    sites = jobs("private")
    killed_at(sites, 90, "--ledger", "{}.ledger")
    assert sites.run("out") == [0] * 3
    row = sites.row("out", "a")
    assert row["test_accuracy"] > 0.78  # The pooled fit has 0.81.
    assert releases("a.ledger") == releases("out/a/spent.json")
    assert row["privacy"]["ledger_epsilon"] == pytest.approx(8, 0.01)
    assert not default_ledger("a.csv").exists()


def test_deleted_checkpoints_reset_no_count_and_leave_the_model_partial(jobs, capsys):
    sites = jobs("private")
    killed_at(sites, 60)
    for name in NAMES:
        shutil.rmtree(f"out/{name}/checkpoints")
    assert sites.run("out", "--ledger", "another", names="a") == [2]
    assert "This run began with the ledger" in capsys.readouterr().err
    assert sites.run("out") == [3] * 3
    row = sites.row("out", "a")
    assert (row["status"], row["away"]) == ("partial", list(NAMES))
    spent = releases(default_ledger("a.csv"))
    assert row["privacy"]["epsilon"] == pytest.approx(epsilon_of(spent, 1e-5, 8), 1e-3)
    assert row["privacy"]["epsilon"] <= 8


def test_one_model_states_one_epsilon_which_is_the_largest(jobs):
    sites, network = jobs("private"), Network(most_delay=0.01)
    a, b, c = (sites.start(network, name, "out") for name in NAMES)
    b.doom = lambda _: getattr(b.node, "steps", 0) == 20
    again = sites.start(network, "b", "out", after=15)
    network.run()
    assert statuses([a, again, c]) == [0] * 3
    stated = [sites.model("out", name).description["privacy"] for name in NAMES]
    own = [epsilon_of(releases(f"out/{name}/spent.json"), 1e-5, 8) for name in NAMES]
    assert stated[0] == stated[1] == stated[2]
    assert stated[0]["epsilon"] == pytest.approx(max(own), 1e-6)


def test_a_survey_that_is_broken_off_is_not_paid_for_twice_unless_its_answers_change(jobs):
    def broken_off(out):
        network = Network(most_delay=0.01)

        def doom(_):
            return sum(b'"masked"' in header for _, header, _ in network.sent) > 30

        for name in NAMES:
            sites.start(network, name, out, doom=doom)
        network.run()
        return releases(f"{out}/a/spent.json")

    sites = jobs("private")
    once = broken_off("same")
    assert sites.run("same") == [0] * 3
    assert releases("same/a/spent.json")[:2] == once
    assert sites.row("same", "a")["privacy"]["steps"] == STEPS
    assert "survey" not in json.loads(Path("same/a/job.json").read_text())["progress"]

    broken_off("other")
    shutil.rmtree("other/c")
    sites.run("other")
    assert releases("other/a/spent.json")[0].steps == 2 * once[0].steps
    assert sites.row("other", "a")["privacy"]["epsilon"] <= 8
