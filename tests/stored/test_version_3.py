"""What release c6bd619 stored opens in this one, and goes on."""

import concurrent.futures
import io
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import lead_jax
from lead_jax._app.cli import main
from lead_jax._utils.ports import loopback_addresses
from tests.helpers import assert_close, finish
from tests.stored import cases_3

FOLDER = Path(__file__).parent / "version-3"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "copy"))


@pytest.fixture
def free_ports(cli):
    """The pinned kits name fixed ports, which tests that run at once would share."""
    shutil.rmtree("kits")
    members = map("=".join, zip("abc", loopback_addresses(3), strict=True))
    assert cli("network", "create", "kits", *members)[0] == 0


def read(path):
    return json.loads(Path(path).read_text())


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def at_sites(job, *flags):
    commands = (cases_3.site_command(name, job, "--resume", *flags) for name in cases_3.NAMES)
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        return list(threads.map(main, commands))


def test_every_model_reads_files_and_formulas_as_it_did(cli):
    for name, model in cases_3.PREDICTING.items():
        found = pd.read_csv(io.StringIO(cli("predict", model, "new.dta")[1]))
        pd.testing.assert_frame_equal(found, pd.read_csv(f"predicted/{name}.csv"), obj=name)
    stated = lead_jax.load_model("private/a/model-lead.npz").description["privacy"]
    assert stated == read("private/a/results.json")[0]["privacy"]


@pytest.mark.slow
def test_a_run_goes_on_with_its_table_read_as_it_was(cli):
    _, out, log = cli(*cases_3.RUN, "--steps", 90, "--out", "run", "--resume", "--json")
    (found,), (pinned,) = json.loads(out), read("resumed/run.json")
    assert "resuming at step 60" in log
    assert found["loss"] == pytest.approx(pinned["loss"], 1e-9)
    assert found["bytes_sent"] == pinned["bytes_sent"]
    assert lead_jax.load_model("run/model-lead.npz").description["classes"] == ["Died", "Survived"]
    assert "classes: 'Survived', 'Died'" in cli(*cases_3.RUN, "--steps", 1)[2]  # Today's rules.


def test_a_private_run_opens(cli):
    flags = ["--algorithm", "lead", "--out", "private-run", "--resume", "--json"]
    pinned, status, out, _ = read("private-run/results.json"), *cli(*cases_3.PRIVATE_RUN, *flags)
    assert status == 0
    assert json.loads(out)[0]["loss"] == pytest.approx(pinned[0]["loss"], 1e-9)


@pytest.mark.parametrize("job", [*cases_3.JOBS, "rehearsal"])
def test_a_finished_folder_shows_its_result_and_changes_nothing(job, cli):
    folder, words = f"{job}/a", cases_3.REHEARSAL
    if job == "rehearsal":
        folder = job
    else:
        words = cases_3.site_command(
            "a", job, *(["--steps", 20] if job in ("table", "network") else [])
        )
    before = contents(folder)
    status, out, log = cli(*words, "--resume", "--json")
    assert status == 0, log
    for found, pinned in zip(json.loads(out), read(f"{folder}/results.json"), strict=True):
        assert {name: found[name] for name in pinned} == pinned
    assert contents(folder) == before

    shutil.copy("tables/b.dta", "tables/a.dta")
    assert "was made with other settings: data is" in cli(*words, "--resume")[2]


def test_a_plan_that_was_killed_goes_on_by_today_s_rules(free_ports):
    """Its fit kept nothing, so there is no old reading to go on with."""
    for name in cases_3.NAMES:
        journal = Path(f"plan/{name}/plan.json")
        journal.write_text(json.dumps(read(journal) | {"results": None, "shared": False}))
        Path(f"plan/{name}/results.json").unlink()
    # Counts have noise unless they are exact. R's columns for ward:smoker have one that is aliased.
    assert at_sites("plan", "--allow", "exact") == [3] * 3
    fits = {fit["name"]: fit for fit in read("plan/b/results.json")}
    assert fits["labelled"]["event"] == "outcome is 'Died'"
    assert fits["gaps"]["rows_used"] == 600


@pytest.mark.slow
def test_table_sites_go_on_and_one_with_a_new_folder_reads_as_they_do(free_ports):
    shutil.rmtree("table/c")
    assert at_sites("table", "--steps", "400", "--tolerance", "1e-6") == [0] * 3
    for name in "ac":
        (found,), (pinned,) = read(f"table/{name}/results.json"), read("resumed/table.json")
        assert found["loss"] == pytest.approx(pinned["loss"], 1e-9)
        assert (
            lead_jax.load_model(f"table/{name}/model-lead.npz").description["encoding"]["version"]
            == 3
        )


@pytest.mark.slow
def test_a_network_s_sites_go_on_with_their_own_kits(start):
    flags = "--steps", 40, "--resume"
    processes = [start(*cases_3.site_command(name, "network", *flags)) for name in cases_3.NAMES]
    for status, _, log in map(finish, processes):
        assert status == 0, log
        assert "Resuming at step 20" in log
    (found,), (pinned,) = read("network/a/results.json"), read("resumed/network.json")
    assert found["loss"] == pytest.approx(pinned["loss"], 1e-4)


@pytest.mark.parametrize(("job", "name"), [("plan", "plan.json"), ("network", "training.json")])
def test_a_journal_that_is_cut_short_is_named(job, name, cli):
    journal = Path(job, "a", name)
    journal.write_bytes(journal.read_bytes()[:40])
    status, _, log = cli(*cases_3.site_command("a", job, "--resume"))
    assert f"{journal} is damaged or cut short" in log
    assert status == 2


def test_a_ledger_counts_what_it_had_spent(cli):
    status, _, log = cli(*cases_3.site_command("a", "private", "--epsilon", 2.9, out="again"))
    assert "spent an epsilon of 0.99" in log
    assert "past its budget of 3" in log
    assert status == 2


@pytest.mark.one_in(quick=3)
@pytest.mark.parametrize("name", cases_3.OPTIMIZERS)
def test_a_checkpoint_with_default_settings(name):
    state = lead_jax.checkpoint.restore(f"checkpoints/{name}", cases_3.simulation(name))[0]
    with np.load("pins.npz") as pins:
        assert_close(
            lead_jax.run(state, jax.random.key(1), cases_3.STEPS)[0].params, pins[name], 1e-5
        )


@pytest.mark.parametrize("name", cases_3.AT_A_SITE)
def test_a_site_s_checkpoint_and_its_kit(name):
    with np.load("pins.npz") as pins:
        assert_close(
            cases_3.steps_at_a_site(name, f"checkpoints/site-{name}"), pins[f"site-{name}"], 1e-5
        )
