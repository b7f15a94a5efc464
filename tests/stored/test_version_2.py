"""What release ae299a4 stored opens in this one, and goes on."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lead_jax
from lead_jax._app.jobs.spec import Spec
from lead_jax._utils.ports import loopback_addresses
from tests.helpers import assert_close
from tests.sites.memory import Network
from tests.stored import cases_2

FOLDER = Path(__file__).parent / "version-2"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "copy"))


def test_a_model_reads_files_as_it_did(cli):
    found = pd.read_csv(io.StringIO(cli("predict", "run/model-lead.npz", "messy.csv")[1]))
    pd.testing.assert_frame_equal(found, pd.read_csv("predicted.csv"))


def test_a_run_goes_on_with_its_table_read_as_it_was(cli):
    _, out, log = cli(*cases_2.RUN.split(), "--steps", 90, "--out", "run", "--resume", "--json")
    (found,), (pinned,) = json.loads(out), json.loads(Path("resumed.json").read_text())
    assert "resuming at step 60" in log
    pd.testing.assert_frame_equal(
        pd.DataFrame([found])[list(pinned)], pd.DataFrame([pinned]), rtol=1e-9
    )
    assert "code for a gap" in cli(*cases_2.RUN.split())[2]  # A new run reads by today's rules.


@pytest.mark.one_in(quick=3)
@pytest.mark.parametrize("name", cases_2.OPTIMIZERS)
def test_a_sites_checkpoint_and_its_kit(name):
    with np.load("pins.npz") as pins:
        assert_close(cases_2.five_steps("kits/b", name, f"checkpoints/{name}"), pins[name], 1e-5)


def test_a_finished_site_shows_its_result_and_changes_nothing(cli):
    before = {path: path.read_bytes() for path in Path("finished/a").iterdir()}
    status, out, _ = cli(*cases_2.site_command("a", "finished", "--resume", "--json"))
    assert (status, json.loads(out)) == (0, json.loads(before[Path("finished/a/results.json")]))
    assert {path: path.read_bytes() for path in Path("finished/a").iterdir()} == before


@pytest.mark.parametrize(("out", "l2", "near"), [("killed", None, 1e-2), ("alone", 1e-4, 1e-5)])
def test_sites_go_on_to_the_pooled_model(out, l2, near, log):
    """A folder with a result keeps its penalty, and b, which has none there, is given the same."""
    network = Network()
    for name in "ab":
        spec = Spec(data=f"{name}.csv", target="event", l2=l2 if name == "b" else None)
        network.start(Path("kits", name), spec, Path(out, name))
    network.run()
    params = lead_jax.load_model("finished/a/model-lead.npz").params
    for process in network.processes:
        assert_close(process.job.outcome.model, [*params["weights"], params["bias"]], near)
    assert "Resuming at step 50" in log.text


def test_the_organizers_folder_still_makes_kits(cli):
    assert cli("network", "add", "kits", f"c={loopback_addresses(1)[0]}", "--links", "a")[0] == 0
    with lead_jax.Site("kits/c", cases_2.OPTIMIZERS["nids"], cases_2.START, wait=0) as site:
        assert site.sites == ["c"]


@pytest.mark.slow
def test_a_study_makes_its_runs_again_and_keeps_the_old_ones(cli):
    old = set(Path("study/runs").iterdir())
    assert cli("study", "study.toml", "--out", "study")[0] == 0
    assert len(set(Path("study/runs").iterdir()) - old) == len(old) == 3
    assert all(path.exists() for path in old)


def test_a_reproduction_repeats_no_run(cli, monkeypatch):
    monkeypatch.setattr("lead_jax._training.cells.CellRunner.run", None)
    assert cli(*cases_2.REPRODUCE.split(), "--out", "paper")[0] == 0
    for name in ("paper/figure1.csv", "paper/figure7.csv"):
        found, pinned = pd.read_csv(name), pd.read_csv(FOLDER / name)
        pd.testing.assert_frame_equal(found, pinned, check_like=True)
    assert Path("paper/report.md").read_bytes() == (FOLDER / "paper/report.md").read_bytes()


@pytest.mark.parametrize(
    ("folder", "kind"),
    [("study", "study"), ("sweep", "sweep"), ("paper", "reproduce"), ("alone/a", "site")],
)
def test_a_folder_says_what_kind_it_is(folder, kind, cli):
    assert f"results of `lead-jax {kind}`" in cli("run", "--out", folder, "--resume")[2]
