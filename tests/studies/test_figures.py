"""A study's figures go into a paper's column as they are."""

import itertools

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st
from matplotlib.figure import Figure

import lead_jax
from lead_jax._app.studies.groups import Group
from lead_jax._app.studies.store import Run
from lead_jax._utils import plots

LONG = "A method with a name that is too long for one line of a legend, at $5 or $6"


@pytest.fixture(autouse=True)
def _made_up_runs(monkeypatch):
    def run(self, cells, seed, reached):
        steps, opening = np.arange(41.0), 5000 * (self.algorithm == "lead")
        curves = dict.fromkeys(("gradients", "bytes_sent"), opening + 99 * steps)
        curves |= dict.fromkeys(("step", "exchanges", "busiest_agent_bytes"), steps)
        curves |= {"distance": (0.8 + seed / 20) ** steps, "consensus_error": steps / 1e3}
        row = {"status": "ok", "dtype": "float64", **{k: v[-1] for k, v in curves.items()}}
        return [Run(row, curves)] * len(cells)

    monkeypatch.setattr(Group, "run", run)
    monkeypatch.setattr("lead_jax._training.cells.most_at_once", lambda *_: 1)
    monkeypatch.setattr("lead_jax._app.studies.groups.exchanges", lambda *_: float)


def labelled_ticks(side):
    low, high = side.get_view_interval()
    ticks = zip(side.get_majorticklocs(), side.get_majorticklabels(), strict=True)
    return [label for place, label in ticks if low <= place <= high and label.get_text()]


def assert_readable(figure):
    figure.draw_without_rendering()
    whole = figure.bbox.padded(1)
    texts = [figure.legends[0]]
    for axis in figure.axes:
        texts += [axis.xaxis.label, axis.yaxis.label]
        texts += [axis._left_title] if axis.get_title("left") else []
        for side in (axis.xaxis, axis.yaxis):
            boxes = [label.get_window_extent() for label in labelled_ticks(side)]
            assert len(boxes) >= 2
            assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    for box in (text.get_window_extent() for text in texts):
        assert whole.contains(*box.min)
        assert whole.contains(*box.max)


@pytest.mark.slow
def test_three_panels_have_whole_labels_ticks_titles_and_starts(tmp_path, drawn, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("import lead_jax\nNatural = lead_jax.compression.sign")
    methods = {"lead": {}, LONG: {"algorithm": "dgd"}}
    methods |= {name: {"algorithm": "dgd"} for name in "CDE"}
    run = {"compressor": ["quantize", "identity", "mine.py:Natural"], "steps": 40, "agents": 3}
    study = {"seeds": 3, "target": 0.5, "compare": "compressor", "run": run, "methods": methods}
    lead_jax.study(study, tmp_path / "out")
    colours = set()
    for figure in drawn.values():
        assert_readable(figure)
        titles = [axis.get_title("left") for axis in figure.axes[:3]]
        assert titles == [f"Compressor: {name}" for name in ("quantize", "identity", "Natural")]
        colours.add(tuple(line.get_color() for line in figure.legends[0].legend_handles))
    colours |= {tuple(line.get_color() for line in axis.lines) for axis in drawn["curves"].axes}
    assert [len(set(own)) for own in colours] == [5]
    by_bytes = drawn["curves-bytes"].axes[0]
    assert by_bytes.get_xlim()[0] == 0
    assert [tuple(line.get_xydata()[0]) for line in by_bytes.lines[:2]] == [(5000, 1), (0, 1)]

    lines = (tmp_path / "out/table.md").read_text().splitlines()
    head, _, *rows = (line.split(" | ") for line in lines[:5])
    assert rows[2][0] == "| compressor=mine.py:Natural"
    assert dict(zip(head, rows[0], strict=True))["Steps"] == "5 [4, 7]"
    assert len((tmp_path / "out/curves.csv").read_text().splitlines()) == 1 + 7 * 3 * 41


def test_a_study_chooses_its_figures_and_their_words(tmp_path, drawn):
    """One topology that is compared has one panel."""
    spread = {"y": "consensus_error", "x": "bits", "xscale": "linear", "methods": "lead"}
    study = {
        "compare": ["topology"],
        "run": {"steps": 40, "agents": 3},
        "methods": {"lead": {}, "dgd": {}},
        "figures": {"spread": spread | {"ylabel": r"$\|X - \bar{X}\|^2$", "width": 2.5}},
        "labels": {"lead": "LEAD (ours)", "bits": "Traffic"},
    }
    lead_jax.study(study, tmp_path)
    assert_readable(figure := drawn["spread"])
    (axis,), (entry,) = figure.axes, figure.legends[0].get_texts()
    assert (axis.get_xlabel(), entry.get_text()) == ("Traffic", "LEAD (ours)")
    assert (figure.get_figwidth(), axis.get_xscale()) == (2.5, "linear")
    np.testing.assert_allclose(axis.lines[0].get_xydata()[-1], [8 * (5000 + 99 * 40), 0.04])
    assert len(drawn["curves-steps"].axes) == 1


@hypothesis.settings(max_examples=25)
@hypothesis.given(st.floats(0, 9), st.floats(-3, 1.1), st.booleans())
def test_any_range_has_two_ticks(power, decades_power, from_zero):
    values = 10 ** np.linspace(power, power + 10**decades_power, 9)
    axis = Figure().subplots()
    axis.plot(values * (np.arange(9) >= from_zero), values / 1e5)
    plots.style_axis(axis, "bytes_sent", "gap", {})
    for side in (axis.xaxis, axis.yaxis):
        assert len({label.get_text() for label in labelled_ticks(side)}) >= 2
