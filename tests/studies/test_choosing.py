"""The rule that chooses a cell, and the costs that it goes by."""

import functools
import math

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st

import lead_jax
from lead_jax._app.studies import plan
from lead_jax._app.studies.report import Report
from lead_jax._app.studies.store import Run
from lead_jax._core.inspection import exchanges
from lead_jax._training import marks
from lead_jax.data._described import Source
from tests.helpers import Quadratic

STEPS = np.arange(201.0)
RING = lead_jax.topology.ring(8)


def made_up(speed, floor, accuracy=None, status="ok"):
    """A run whose distance and loss fall at this speed, to this floor."""
    falling = np.maximum(np.exp(-speed * STEPS), floor)
    curves = dict.fromkeys(["step", "gradients", "exchanges", "busiest_agent_bytes"], STEPS)
    curves |= {"bytes_sent": 10 * STEPS, "distance": falling, "loss": 1 + falling}
    row = {"status": status, "dtype": "float64", **{k: v[-1] for k, v in curves.items()}}
    if accuracy is not None and status == "ok":
        row |= {"validation_accuracy": accuracy, "validation_examples": 100}
    return Run(row, curves)


def report_of(methods, data=None, **top):
    """`methods` has, for each learning rate of each method, its runs over the seeds."""
    grids = {
        name: {"algorithm": "dgd", "learning_rate": list(own)} for name, own in methods.items()
    }
    content = {"run": {"data": data} if data else {}, "methods": grids, **top}
    report = Report(plan.read(Source.of(content)))
    for cell in report.plan.cells:
        for seed, run in enumerate(methods[cell.method][cell.settings["learning_rate"]]):
            report.add(cell, seed, run)
    return report


def chosen(methods, **options):
    best = report_of(methods, **options).best()
    return next(row.cell.settings["learning_rate"] for row in best if row.cell.method == "m")


# Few values, so that ties of every kind are common.
RUNS = st.builds(
    made_up,
    st.sampled_from([0.01, 0.1, 0.3, 0.5]),
    st.sampled_from([9.8e-16, 9.9e-16, 1e-3, 1.1e-3, 0.2]),
    st.sampled_from([0.7, 0.9, 0.91]),
    st.sampled_from(["ok"] * 9 + ["diverged"]),
)
GRIDS = st.dictionaries(
    st.sampled_from([0.01, 0.1, 0.2, 0.5, 1.0, 2.0]),
    st.lists(RUNS, min_size=3, max_size=3),
    min_size=1,
)
TOPS = st.sampled_from([{}, {"target": 1.01}, {"target": 1.01, "tune_by": "bytes"}])


def without_validation(grid):
    def bare(run):
        return Run({k: v for k, v in run.row.items() if "validation" not in k}, run.curves)

    return {rate: list(map(bare, runs)) for rate, runs in grid.items()}


@hypothesis.settings(max_examples=150)
@hypothesis.given(GRIDS, GRIDS, TOPS, st.sampled_from([None, "a.csv"]), st.booleans(), st.data())
def test_order_a_worse_cell_and_another_method_change_no_choice(
    grid, other, top, data, validates, draws
):
    grid = grid if validates else without_validation(grid)
    choose = functools.partial(chosen, data=data, **top)
    best = choose({"m": grid})
    assert choose({"m": dict(draws.draw(st.permutations(list(grid.items()))))}) == best
    assert choose({"other": without_validation(other), "m": grid}) == best
    if all(run.row["status"] == "ok" for run in grid[best]):
        slower = {0.001: [made_up(0.001, 0.3, 0.69)] * 3}
        assert choose({"m": grid | (slower if validates else without_validation(slower))}) == best


@pytest.mark.parametrize("data", [None, "a.csv"])
def test_cells_that_end_at_rounding_tie_and_the_quickest_wins(data):
    grid = {0.1: [made_up(0.2, 9.8e-16)], 0.2: [made_up(0.5, 5e-15)], 0.3: [made_up(0.9, 1e-4)]}
    report = report_of({"m": grid}, data)
    (result,) = report.results()
    assert result["settings"]["learning_rate"] == 0.2
    assert result["tied_with"] == [{"learning_rate": 0.1}]
    assert [row["tied"] for row in report.every_run()] == [True, True, False]
    assert not list(report.remarks())


@pytest.mark.parametrize(("accuracy", "best"), [(0.88, 0.2), (0.86, 0.1)])
def test_an_accuracy_within_one_standard_error_ties(accuracy, best):
    """That of 90% on 100 examples is 3 points."""
    grid = {0.1: [made_up(0.05, 0.1, 0.9)], 0.2: [made_up(0.5, 0.1, accuracy)]}
    assert chosen({"m": grid}, data="a.csv") == best


@pytest.mark.parametrize(
    ("floors", "best"),
    [((0.12, 0.205, 0.27), 0.2), ((0.11, 0.21, 0.31), 0.1), ((0.1, 0.3, 0.9), 0.1)],
)
def test_a_gap_ties_only_if_it_is_within_the_seeds_scatter(floors, best):
    slow = [made_up(0.02, floor) for floor in (0.1, 0.2, 0.3)]
    quick = [made_up(0.5, floor) for floor in floors]
    assert chosen({"m": {0.1: slow, 0.2: quick}}, target=0.35) == best


def test_an_edge_gets_advice_only_if_the_rule_prefers_it():
    alike = {0.1: [made_up(0.5, 1e-15)], 0.2: [made_up(0.5, 2e-15)]}
    assert not list(report_of({"m": alike}).remarks())
    (advice,) = report_of({"m": alike | {0.3: [made_up(0.9, 3e-15)]}}).remarks()
    assert advice.endswith("0.3, lies at the edge of its grid. Add larger values.")


def test_a_sweep_breaks_ties_by_cost_whatever_its_order(x64):
    problem = Quadratic(8)
    given = problem.loss, np.zeros(12), problem.data, lambda rate, seed: lead_jax.nids(rate, RING)
    for rates in ([0.05, 0.3, 0.1], [0.1, 0.05, 0.3]):
        result = lead_jax.sweep(*given, {"rate": rates}, 900)
        assert result["loss"].shape == (3, 1, 2)
        assert [cell["rate"] for cell in result.tied()] == [0.3, 0.05, 0.1]


def test_a_sweeps_loss_includes_each_cells_own_penalty(x64):
    """The agents' mean loss is (x - 1.5)² / 2 + 0.625, so the optimum is 1.5 less the strength."""

    def make(strength, seed, prox=lead_jax.prox.l1):
        return lead_jax.proximal(lead_jax.nids(0.5, lead_jax.topology.ring(4)), prox(strength))

    given = lambda x, t: ((x - t) ** 2).mean() / 2, 0.0, np.arange(4.0)[:, None]
    result = lead_jax.sweep(*given, make, {"strength": [0.5, 1.0]}, 99)
    np.testing.assert_allclose(result["loss"][:, 0, -1], [0.625 + 0.125 + 0.5, 0.625 + 0.5 + 0.5])
    bare = functools.partial(make, prox=lambda strength: lead_jax.prox.l1(strength).prox)
    with pytest.warns(UserWarning, match="lacks your prox's penalty"):
        lead_jax.sweep(*given, bare, {"strength": [0.5]}, 1).best()


@pytest.mark.slow
def test_an_l1_penalty_counts_in_the_choice(cancer):
    """Without its penalty, the unstable run at a rate of 4 has the lower loss."""
    run = {"data": cancer, "l1": 0.05, "l2": 0.01, "steps": 300, "learning_rate": [2.0, 4.0]}
    runs = lead_jax.study({"run": run, "methods": {"lead": {}}}, every_run=True)
    assert runs["best"].tolist() == [True, False]
    assert runs["loss"][0] == pytest.approx(0.3405, abs=1e-4)
    assert runs["loss"][1] > 0.4


@hypothesis.given(st.integers(1, 10**7), st.booleans())
def test_no_cost_is_read_more_than_five_percent_late(steps, is_cheap):
    found = marks.marks_for_costs(steps, is_cheap)
    assert (found[0], found[-1]) == (0, steps)
    assert (np.diff(found) > 0).all()
    assert (found[1:] <= 1.05 * (found[:-1] + 1)).all()
    assert len(found) < (5000 if is_cheap else 20) + 25 * math.log(steps + 1)


@pytest.mark.slow
def test_a_problems_own_file_gets_its_costs_to_the_step(cancer, tmp_path):
    (tmp_path / "p.py").write_text(
        "import jax.numpy as jnp\n"
        "init = lambda key, features, classes: jnp.zeros(features.shape[-1])\n"
        "def loss(w, batch):\n"
        "    x, y = batch\n"
        "    return jnp.logaddexp(0, (1 - 2 * y) * (x @ w)).mean() + (w**2 / (1 + w**2)).sum()/20"
    )
    run = {"problem": str(tmp_path / "p.py"), "data": cancer, "steps": 200, "batch_size": "full"}
    study = {"target": 0.229, "run": run, "methods": {"lead": {"learning_rate": [0.05, 0.5]}}}
    runs = lead_jax.study(study, every_run=True)
    assert runs["steps_to_target"][1] == 4
    assert runs["steps_to_target"][0] > 4  # A cell that lost has its costs too.
    assert runs["gradient_norm"][1] < 1e-4 < runs["gradient_norm"][0]


def test_the_busiest_agent_sets_the_seconds():
    """A star's hub sends seven messages of 200 float64 in each step."""
    run = {"steps": 20, "learning_rate": 0.02, "topology": "star"}
    study = {"target": 0.5, "bandwidth": 1, "run": run, "methods": {"nids": {}}}
    (row,) = lead_jax.study(study).itertuples()
    assert row.seconds_to_target == pytest.approx(row.steps_to_target * (0.01 + 7 * 200 * 64e-6))
    assert row.seconds_to_target == pytest.approx(1.69, abs=0.01)


class Twice(lead_jax.Rule):
    def __init__(self, chained, whole):
        self.chained, self.whole = chained, whole

    def step(self, x, g, state, hyper, mixer):
        first = mixer.pull(x / (1 + abs(x).sum(1, keepdims=True)) if self.whole else x)
        return first + mixer.pull(g + (first if self.chained else 1)), state


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("chained", [False, True])
def test_messages_that_do_not_wait_for_each_other_share_a_latency(chained, whole):
    optimizer = lead_jax.decentralized(Twice(chained, whole), RING)
    assert exchanges(optimizer, jax.ShapeDtypeStruct((8, 5), "float32"))(1) == 1 + chained
