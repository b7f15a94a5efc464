import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn import datasets, linear_model, preprocessing

import lead_jax
from lead_jax._app.jobs.folder import Folder
from lead_jax._utils import files, memory
from tests.helpers import assert_close, fitted, save_table

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_results_are_written_and_never_overwritten(cli, tmp_path):
    command = ["run", "--algorithm", f"lead,{EXAMPLES}/own_method.py:dcd_sgd", "--out", tmp_path]
    status, out, _ = cli(*command, "--json", "--bits", 4)
    lead, own = json.loads(out)
    assert (status, lead["status"], lead["steps"]) == (0, "ok", 300)
    assert lead["distance"] < 1e-10 < 0.04 < own["distance"] < 0.06  # DCD stalls where DGD does.
    rows = list(csv.DictReader((tmp_path / "curves.csv").read_text().splitlines()))
    assert float(rows[100]["loss"]) == lead["loss"]
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert "not empty" in cli(*command)[2]
    assert "bits is 2 here, 4 there" in cli(*command, "--resume")[2]


def test_divergence_is_reported_in_strict_json(cli):
    status, out, log = cli("run", "--algorithm", "dgd", "--learning-rate", 1e30, "--json")
    (result,) = json.loads(out, parse_constant=pytest.fail)
    assert (status, result["status"]) == (3, "diverged")
    assert "Try a smaller learning rate" in log


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run --algorithm laed", "Did you mean 'lead'"),
        ("run --topology rign", "Did you mean 'ring'"),
        ("run --bits 9", "from 1 to 8"),
        ("run --alpha 2", "alpha must"),
        ("run --learning-rate -1", "learning_rate must"),
        ("run --agents 0", "number of agents"),
        ("run --steps 0", "--steps must"),
        ("run --split dirichlet:x", "needs a number"),
        ("run --problem logistic", "needs data"),
        ("run --data nowhere", "no file or folder"),
        ("run --out gs://bucket/run", "is a URL"),
        ("run --tolerance 0", "--tolerance must"),
        ("run --resume", "Add --out"),
        ("run --devices 3", "multiple"),
        ("run --agents 1000000", "GiB"),
        ("run --processes 2", "together"),
        ("sweep --algorithm dgd --alpha 0.5", "has no alpha"),
        ("advise --mu 2 --L 1", "exceeds L"),
        ("advise --mu 1 --L 2 --compressor top-k:0.1", "unbiased"),
        ("reproduce 10", "Unknown figure"),
        ("reproduce 2", "Add --data"),
    ],
)
def test_bad_input_gets_one_clear_line(cli, words, message):
    status, out, log = cli(*words.split())
    assert (status, out) == (2, "")
    assert message in log.splitlines()[-1]


@pytest.mark.one_in(quick=2)
@pytest.mark.parametrize("name", ["breast_cancer", "wine"])
def test_logistic_regression_agrees_with_scikit_learn(cli, name, tmp_path):
    data = getattr(datasets, f"load_{name}")()
    labels = data.target_names[data.target]
    flags = ["--standardize", "--l2", 0.01, "--tolerance", 1e-8]
    model = fitted(cli, tmp_path, data.data, labels, *flags)
    scaled = preprocessing.scale(data.data)
    peer = linear_model.LogisticRegression(C=100 / len(labels), solver="newton-cg", tol=1e-12)
    peer.fit(scaled, labels)
    assert_close(
        model.params, {"weights": peer.coef_.T.squeeze(), "bias": peer.intercept_.squeeze()}
    )
    np.testing.assert_array_equal(model.predict(data.data), peer.predict(scaled))
    if name == "wine":
        command = [EXAMPLES / "predict.py", tmp_path / "out" / "model-lead.npz", *data.data[0]]
        assert subprocess.check_output([sys.executable, *map(str, command)]).split() == [b"class_0"]


def test_the_lasso_agrees_with_scikit_learn_with_the_same_zeros(cli, tmp_path):
    x, y = datasets.load_diabetes(return_X_y=True)
    model = fitted(cli, tmp_path, x, y, "--standardize", "--l1", 2, "--tolerance", 1e-9)
    peer = linear_model.Lasso(2, tol=1e-14).fit(preprocessing.scale(x), y)
    assert_close(model.params, {"weights": peer.coef_, "bias": peer.intercept_})
    assert (peer.coef_ == 0).any()
    np.testing.assert_array_equal(model.params["weights"] == 0, peer.coef_ == 0)


def test_the_automatic_rate_survives_unscaled_features(cli, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2)) * [1, 20]
    y = x @ [1.0, 0.1] + rng.normal(size=200)
    model = fitted(cli, tmp_path, x, y, "--steps", 300)
    assert_close(model.params["weights"], linear_model.LinearRegression().fit(x, y).coef_)
    _, out, log = cli("run", "--data", tmp_path / "table.csv", "--learning-rate", 0.1, "--json")
    assert json.loads(out)[0]["status"] == "diverged"
    assert "Try a smaller learning rate" in log


def test_a_python_model_trains_on_data_split_by_a_column(cli, tmp_path):
    x, y = datasets.load_iris(return_X_y=True)
    table = save_table(tmp_path / "iris.csv", np.c_[x, np.arange(150) // 40], y)
    flags = ["--agent-column", "X4", "--problem", EXAMPLES / "own_model.py", "--holdout", 30]
    _, out, log = cli("run", "--data", table, *flags, "--standardize", "--json")
    assert "4 agents" in log
    assert json.loads(out)[0]["test_accuracy"] > 0.85


def test_text_stays_text_in_csv_files(tmp_path):
    files.write_csv(tmp_path / "a.csv", ["=name"], [["@SUM(1)"], [-1.5]])
    assert (tmp_path / "a.csv").read_text().split() == ["'=name", "'@SUM(1)", "-1.5"]


@pytest.mark.slow
def test_sweep_takes_the_options_and_writes_its_files(cli, tmp_path, monkeypatch):
    flags = ["--alpha", "0.2:0.6:2", "--gamma", 0.7, "--learning-rate", "0.05,5", "--absent", 0.1]
    rows = json.loads(cli("sweep", *flags, "--every", 2, "--out", tmp_path, "--json")[1])
    assert [row["status"] for row in rows] == ["ok", "diverged"] * 2
    monkeypatch.setattr("lead_jax._training.cells.CellRunner", None)
    assert json.loads(cli("sweep", *flags, "--every", 2, "--out", tmp_path, "--json")[1]) == rows
    assert {path.name for path in tmp_path.iterdir()} == {
        "settings.json",
        "runs",
        "sweep.csv",
        "sweep.png",
    }


def test_advise_matches_corollary_1_without_compression(cli):
    advice = json.loads(cli("advise", "--mu", 1, "--L", 4, "--compressor", "identity", "--json")[1])
    expected = {"learning_rate": 0.25, "gamma": 0.75, "C": 0, "bytes_per_step": 16 * 4e6}
    assert {name: advice[name] for name in expected} == pytest.approx(expected)


@pytest.mark.slow
def test_a_second_run_compiles_nothing_again(start, tmp_path):
    own = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    (first, missed), (second, hit) = (
        start("run", "--algorithm", "lead", "--steps", 5, "--json", env=own).communicate()
        for _ in range(2)
    )
    assert ["cache hit for 'jit__steps'" in log for log in (missed, hit)] == [False, True]
    assert json.loads(first)[0]["distance"] == json.loads(second)[0]["distance"]


def test_a_reproduction_keeps_its_runs(cli, tmp_path, monkeypatch):
    command = ["reproduce", 7, "--quick", "--seeds", 1, "--out", tmp_path]
    report = cli(*command)[1]
    assert "| LEAD converges in most settings |" in report
    assert "| holds |" in report
    monkeypatch.setattr("lead_jax._training.cells.CellRunner", None)
    assert cli(*command)[1] == report == (tmp_path / "report.md").read_text("utf-8") + "\n"


def test_a_verdict_can_fail(cli, tmp_path):
    assert "does not hold" in cli("reproduce", 7, "--steps", 5, "--seeds", 1, "--out", tmp_path)[1]


@pytest.mark.optimized
@pytest.mark.soak
def test_sorted_mnist_matches_centralized_sgd(cli, data_folder):
    out = cli("run", "--data", data_folder / "mnist", "--json")[1]
    lead, nids, centralized = json.loads(out)
    assert lead["loss"] == pytest.approx(centralized["loss"], rel=0.01)
    assert nids["bytes_sent"] > 13 * lead["bytes_sent"]


@pytest.mark.optimized
@pytest.mark.soak
def test_the_quick_reproduction_draws_every_figure(cli, data_folder, tmp_path):
    mnist = data_folder / "mnist"  # It stands in for CIFAR-10 too.
    flags = "--data", mnist, "--cifar", mnist, "--out", tmp_path
    report = cli("reproduce", "--quick", *flags)[1]
    assert "Not run" not in report
    assert len(list(tmp_path.glob("figure?.png"))) == 9


def test_a_second_run_on_one_folder_is_refused(cli, tmp_path):
    with Folder(tmp_path, "run").locked():
        status, _, log = cli("run", "--algorithm", "lead", "--out", tmp_path, "--resume")
    assert (status, "Another run is using" in log, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/a/b/c", "", "memory.max"), ("4:memory:/a/b/c", "memory", "memory.limit_in_bytes")],
)
def test_the_memory_guard_sees_every_group_above_its_own(line, folder, name, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:cpu:/x\n{line}\n")
    for group, limit in {"a/b/c": "max", "a/b": "700", "a": "900", "x": "1"}.items():
        (path := tmp_path / "sys/fs/cgroup" / folder / group).mkdir(parents=True, exist_ok=True)
        (path / name).write_text(limit)
    assert list(memory.cgroup_limits(tmp_path)) == [700, 900]


def test_predict_matches_columns_by_name_and_encodes_as_in_training(cli, tmp_path):
    table = EXAMPLES.parent / "tests/data/files/text_and_gaps.csv"
    (tmp_path / "t.csv").write_text(
        table.read_text().replace(",1\n", ",=ill\n").replace(",0\n", ",well\n")
    )
    flags = ["--agents", 2, "--algorithm", "lead", "--l2", 0.1, "--checkpoint-every", 0]
    cli("run", "--data", tmp_path / "t.csv", *flags, "--out", tmp_path / "fit")
    (tmp_path / "new.csv").write_text("DOSE;note;smoker;site\n12,5;x;yes;north\n;y;FALSE;east\n")
    status, out, log = cli("predict", tmp_path / "fit/model-lead.npz", tmp_path / "new.csv")
    header, *rows = csv.reader(out.splitlines())
    assert (status, header) == (0, ["prediction", "probability_=ill", "probability_well"])
    params = lead_jax.load_model(tmp_path / "fit/model-lead.npz").params
    scores = np.array([[1, 0, 1, 12.5], [0, 0, 0, 61.5 / 9]]) @ params["weights"] + params["bias"]
    assert [float(row[2]) for row in rows] == pytest.approx(1 / (1 + np.exp(-scores)))
    assert rows[0][0] == "'=ill"
    assert "new category, such as 'east'" in log
    (tmp_path / "new.csv").write_text("dose,site\n1,north\n")
    assert "['smoker']" in cli("predict", tmp_path / "fit/model-lead.npz", tmp_path / "new.csv")[2]


def test_a_finished_run_is_final_and_a_log_has_plain_lines(cli, tmp_path):
    command = ["run", "--algorithm", "lead", "--checkpoint-every", 0, "--json", "--out", tmp_path]
    _, out, log = cli(*command, "--steps", 40)
    assert ("Step 1 of 40, lead, loss" in log, "\r" in log) == (True, False)
    assert cli(*command, "--steps", 5, "--resume")[1] == out
    assert json.loads((tmp_path / "results.json").read_text()) == json.loads(out)
