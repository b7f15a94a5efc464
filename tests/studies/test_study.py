"""`lead-jax study`, and the text problem."""

import csv
import gzip
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from tensorboardX.proto.event_pb2 import Event

import lead_jax
from lead_jax._app.studies import figures, groups
from lead_jax._app.studies.groups import Group
from lead_jax.data._text import read_passages
from tests.helpers import finish, wait_for

EXAMPLES = Path(__file__).parents[2] / "examples"
ODD = "=a_b 5% [x]"
STUDY = f"""
seeds = 2
target = 0.1
latency = 7
bandwidth = 2
[run]
steps = 40
agents = 3
eval_every = 10
[methods.lead]
learning-rate = [0.02, 0.1, 50.0, -1.0]
[methods."{ODD}"]
algorithm = "own_method.py:dcd_sgd"
[methods.dgd]
topology = "directed-ring"
"""


@pytest.fixture
def plan(tmp_path):
    shutil.copy(EXAMPLES / "own_method.py", tmp_path)

    def write(text):
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return tmp_path / "study.toml"

    return write


def scalars_in(folder):
    """An event file is a run of records: a length, a checksum, the event, and a checksum."""
    (path,), found = folder.glob("events.*"), []
    data = path.read_bytes()
    while data:
        size = int.from_bytes(data[:8], "little")
        event, data = Event.FromString(data[12 : 12 + size]), data[16 + size :]
        found += [(value.tag, event.step, value.simple_value) for value in event.summary.value]
    return found


@pytest.mark.slow
def test_a_study_is_its_runs_and_repeats_none(plan, cli, tmp_path, monkeypatch):
    out, board = tmp_path / "out", tmp_path / "board"
    status, _, said = cli("study", plan(STUDY), "--out", out, "--tensorboard", board)
    lead, own, dgd = results = json.loads((out / "results.json").read_text())
    assert (status, lead["settings"]["learning_rate"]) == (0, 0.1)
    assert "learning_rate of LEAD" not in said
    assert (own["status"], dgd["status"], "symmetric graph" in said) == ("ok", "failed", True)

    flags = [
        "run",
        "--steps",
        "40",
        "--agents",
        "3",
        "--eval-every",
        "10",
        "--algorithm",
        "lead",
        "--json",
        "--tensorboard",
    ]
    runs = [json.loads(cli(*flags, board / f"run{s}", "--seed", s)[1])[0] for s in range(2)]
    for name in ("loss", "distance", "bytes_sent", "steps", "converged"):
        assert lead[name] == pytest.approx(np.median([run[name] for run in runs]), rel=1e-9)
    written = scalars_in(board / "lead" / "learning_rate=0.1,seed=0")
    assert ("distance", 40, pytest.approx(runs[0]["distance"])) in written
    assert set(scalars_in(board / "run0" / "lead")) <= set(written)

    # Each of three agents opens with 200 float64 on two links, and then sends 69 bytes on each.
    steps, gradients, sent, seconds = lead["to_target"].values()
    assert (gradients, sent) == (600 * steps, 6 * (1600 + 69 * steps))
    assert seconds == pytest.approx(0.007 * steps + 8 * sent / 3 / 2e6)

    rows = list(csv.DictReader((out / "runs.csv").open(encoding="utf-8")))
    by_rate = {row["learning_rate"]: row["status"] for row in rows if row["algorithm"] == "lead"}
    assert by_rate == {"0.02": "ok", "0.1": "ok", "50.0": "diverged", "-1.0": "failed"}
    assert f"'{ODD}" in {row["algorithm"] for row in rows}
    assert r"=a\_b 5\% {[}x] &" in (out / "table.tex").read_text("utf-8")
    assert (out / "curves.pdf").read_bytes().startswith(b"%PDF")
    assert "jax" in json.loads((out / "settings.json").read_text())["versions"]

    monkeypatch.setattr(Group, "run", None)
    frame = lead_jax.study(plan(STUDY.replace(", 50.0, -1.0", "")), out)
    assert frame["distance"].tolist()[:2] == [row["distance"] for row in results[:2]]
    assert "0.1, lies at the edge" in cli("study", tmp_path / "study.toml", "--out", out)[2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("seed_s = 2\n[methods.lead]", "line 1: Unknown key 'seed_s'. Did you mean 'seeds'?"),
        (
            "[methods.lead]\n\n[methods.laed]",
            "line 3: Unknown algorithm 'laed'. Did you mean 'lead'?",
        ),
        ("[methods.lead]\ngama = [1]", "line 2: Unknown key 'gama'. Did you mean 'gamma'?"),
        (
            "[run]\r\nstepz = 3\r\n[methods.lead]",
            "line 2: Unknown key 'stepz'. Did you mean 'steps'?",
        ),
        ("[methods]\ndgd = {gamma = 1}", "line 2: dgd has no gamma"),
        ("[methods.lead]\nsteps = 'many'", "line 2: steps cannot be 'many'"),
        ("[methods.lead]\nbits = []", "line 2: The grid of bits is empty"),
        ("steps = 3\n[methods.lead]", "Put it under [run]"),
        ("compare = ['topolgy']\n[methods.lead]", "Did you mean 'topology'?"),
        ("[methods.lead]\n[figures.a]\ny = 'gaps'", "line 3: Unknown quantity 'gaps'"),
        ("[methods.lead]\n[figures.'../a']", "Use letters, digits"),
        ("[methods.lead]\n[figures.a]\nwidth = 900", "width, in inches, must lie"),
        ("[methods.lead]\n[labels]\nlead = '$\\nope$'", "line 3: The formula in"),
        ("[run]\nsplit = sorted", "line 2"),
        ("[run]\nsteps = 3", "has no method"),
        pytest.param("a = " + "[" * 100_000 + "]" * 100_000, "32 levels", id="nested"),
        pytest.param("a = " + "[1," * 100_000 + "]" * 100_000, "32 levels", id="filled"),
        pytest.param("a" + ".a" * 40_000 + " = 1", "32 levels", id="dotted"),
        ("[methods.lead]\ndata = 'nowhere.csv'", "no file or folder"),
        ("seeds = 60000\n[methods.lead]\nbits = [1, 2]", "120,000 runs"),
        ("seeds = 9000\n[methods.nids]\nsteps = 1000000000", "hours"),
        ("[methods.lead]\nagents = 1000000", "fewer agents"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(text, words, plan, cli, tmp_path):
    status, _, said = cli("study", plan(text), "--out", tmp_path / "out")
    assert (status, words in said, (tmp_path / "out").exists()) == (2, True, False), said


@pytest.mark.slow
def test_cells_are_chosen_on_validation_data_and_reported_on_test_data(tmp_path):
    """The test set has the opposite slope, so it would choose the cell that learns least."""
    x = np.random.default_rng(0).normal(size=(200, 1))
    np.savez(tmp_path / "a.npz", x_train=x, y_train=x[:, 0], x_test=x, y_test=-x[:, 0])
    run = {"data": str(tmp_path / "a.npz"), "steps": 100, "split": ["sorted", "shuffled"]}
    methods = {"nids": {"learning_rate": [1e-4, 0.2]}, "lead": {"split": "sorted"}}
    frame = lead_jax.study({"compare": "split", "run": run, "methods": methods})
    assert frame["learning_rate"].tolist()[:2] == [0.2, 0.2]
    assert frame["split"].tolist()[:2] == ["sorted", "shuffled"]
    np.testing.assert_allclose(frame["test_rmse"], 2 * np.sqrt(np.mean(x**2)), rtol=0.01)


@pytest.mark.soak
@pytest.mark.optimized
def test_killed_half_way_it_gives_the_same_results(plan, cli, start, tmp_path):
    study = plan("seeds = 6\n[run]\nsteps = 600\n[methods.lead]\ngamma = [0.5, 1]\n[methods.dgd]")
    process = start("study", study, "--out", tmp_path / "killed")
    wait_for(lambda: len(list(tmp_path.glob("killed/runs/[!.]*.json"))) >= 4, process)
    process.send_signal(signal.SIGKILL)
    finish(process)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("killed/runs/[!.]*.json")}
    assert len(kept) < 18
    assert finish(start("launch", "-n", 2, "study", study, "--out", tmp_path / "killed"))[0] == 0
    assert cli("study", study, "--out", tmp_path / "whole", "--devices", 2)[0] == 0
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    for name in ("results.json", "runs.csv", "table.tex"):
        assert (tmp_path / "killed" / name).read_text() == (tmp_path / "whole" / name).read_text()


@pytest.fixture
def texts(tmp_path):
    """Each file repeats three letters of its own, so each next byte is certain."""
    (folder := tmp_path / "texts").mkdir()
    for name, letters in (("site2", "abc"), ("site10", "xyé")):
        (folder / f"{name}.txt").write_text(f"{letters}\n" * 3000, "utf-8")
    return folder


@pytest.mark.optimized
@pytest.mark.soak
def test_a_transformer_learns_every_agents_text(texts, cli):
    status, out, _ = cli("run", "--problem", "text", "--data", texts, "--steps", 200, "--json")
    (result,) = json.loads(out)
    assert (status, result["algorithm"]) == (0, "local_lead")
    assert max(result["test_loss"], result["agents_loss"]) < 0.05


def test_text_as_people_save_it_reads_alike(texts, cli):
    clean, path = read_passages(str(texts), 33), texts / "site10.txt"
    text = path.read_text("utf-8")
    assert bytes(clean.features[0][:4]) == b"abc\n"
    assert (len(clean.labels), len(clean.test[1])) == (363 + 454 - 40, 18 + 22)
    (texts / ".DS_Store").write_bytes(bytes(9))
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        path.write_text(text, encoding, newline="\r\n")
        np.testing.assert_array_equal(read_passages(str(texts), 33).features, clean.features)
    path.rename(path.with_suffix(".txt.gz")).write_bytes(gzip.compress(text.encode()))
    np.testing.assert_array_equal(read_passages(str(texts), 33).features, clean.features)
    for content, words in ((b"short", "Add text"), (b"\x89PNG\0\0\0" * 99, "Move it out")):
        (texts / "stray").write_bytes(content)
        assert words in cli("run", "--problem", "text", "--data", texts)[2]


@pytest.mark.soak
def test_an_edge_with_nothing_beyond_it_gets_no_warning(cli, plan, tmp_path):
    study = plan("[run]\nsteps = 60\n[methods.lead]\nevery = [1, 50]\ngamma = [1.0, 9.0]")
    warned = cli("study", study, "--out", tmp_path / "out")[2]
    assert "best gamma of LEAD, 1, lies at the edge" in warned
    assert "best every" not in warned


OWN_COMPRESSOR = """
import dataclasses, jax.numpy as jnp, lead_jax, study_helper

@dataclasses.dataclass(frozen=True)
class Sign(lead_jax.compression.Compressor):
    def encode(self, key, x):
        return jnp.packbits(x > 0), abs(x).mean() * study_helper.SCALE

    def decode(self, payload, shape, dtype):
        return payload[1] * (2 * jnp.unpackbits(payload[0], count=shape[0]).astype(dtype) - 1)

    def constant(self, size):
        return 1.0
"""


@pytest.mark.slow
def test_a_users_compressor_is_compared_and_an_edit_or_an_upgrade_runs_again(
    plan, cli, tmp_path, monkeypatch
):
    (tmp_path / "mine.py").write_text(OWN_COMPRESSOR)
    grid = 'compressor = ["identity", "mine.py:Sign"]'
    study = plan(f'compare = ["compressor"]\n[run]\nsteps = 9\nagents = 2\n[methods.lead]\n{grid}')
    monkeypatch.setattr(figures, "write", lambda *_: None)

    def distances(scale):
        (tmp_path / "study_helper.py").write_text(f"SCALE = {scale}")
        return lead_jax.study(study, tmp_path / "out")["distance"].tolist()

    first, edited = distances(1.0), distances(0.9)
    assert (edited[0], edited[1] != first[1]) == (first[0], True)
    assert "compressor=mine.py:Sign " in (tmp_path / "out/table.md").read_text()
    monkeypatch.setattr(groups, "VERSION", "9")
    assert distances(0.9) == edited
    assert len(list(tmp_path.glob("out/runs/*.json"))) == 3 + 2
