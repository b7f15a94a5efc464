"""Nothing that a private run releases depends on its rows for free."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lead_jax._app.jobs import privacy
from lead_jax._app.jobs.job import prepare
from lead_jax._app.jobs.reading import Reader
from lead_jax._app.jobs.spec import Spec
from lead_jax._pooling.memory import RehearsalPool
from lead_jax._privacy import accounting, survey
from lead_jax._privacy.accounting import Release
from lead_jax._problems import private_data
from lead_jax._problems.description import as_inputs
from lead_jax._tables.policy import Refusal
from lead_jax.data._dataset import dense

ROWS = 1500
ODD_CELLS = ["CJD", "", "NA", "1e300", "-7.5", "3,25", "1,234", "13/01/2020", "2020-02-30", "0117"]
ODD_CELLS += ["yes", "$5", "<0.1", "999", "-", "none", "2", "ill", "ILL", "5400.5", "x" * 300]


def clinic(rng, target):
    risk = rng.logistic(size=ROWS)
    targets = {
        "words": np.where(risk > 0.5, "ill", "well"),
        "bits": 1 * (risk > 1.5),
        "grades": np.digitize(risk, [-1, 0, 1]),
        "costs": np.exp(risk / 2 + 7).round(2),
    }
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, ROWS), "D")
    columns = {
        "patient": np.arange(ROWS) // 3,
        "age": rng.integers(20, 90, ROWS),
        "dose": np.where(rng.random(ROWS) < 0.4, np.nan, rng.normal(5, 1, ROWS).round(3)),
        "ward": rng.choice(["East", "West", "North"], ROWS),
        "smoker": rng.choice(["yes", "no"], ROWS),
        "seen": days.strftime("%Y-%m-%d"),
        "viral_load": np.nan,
        "y": targets[target],
    }
    return pd.DataFrame(columns).astype(object)


class Recorder:
    """A holder and its pool, with no noise. It may answer with another table's totals."""

    holders, own_noise, total_noise = 1, 1.0, 1.0

    def __init__(self, answers=None):
        self.pool, self.answers, self.parts, self.open = self, answers, [], []

    def sum(self, about, values):
        self.parts.append((about, next(iter(values))))
        return (self.answers or self.parts)[len(self.parts) - 1][1]

    def names(self, about, words):
        self.open.append((about, names := RehearsalPool().names(about, words)))
        return names

    def pay(self, cost):
        self.open.append(cost)

    def normal(self, size):
        return np.zeros(size)

    def heard(self, answer):
        pass


def released(table, flags, answers=None, delimiter=","):
    table.to_csv("own.csv", index=False, sep=delimiter)
    spec = Spec(data="own.csv", target="y", epsilon=1.0, **flags)
    dataset, holder = Reader().dataset(spec), Recorder(answers)
    about = privacy.described(spec, dataset, privacy.protected_count(spec, dataset), holder)
    settled = private_data.settled(dataset, about)
    return holder, about, dense(as_inputs(settled.features, about, float)), settled.labels


@pytest.mark.one_in(quick=3)
@pytest.mark.parametrize("seed", range(24))
def test_tables_that_differ_in_one_unit_release_the_same_but_for_noised_sums(seed):
    rng = np.random.default_rng(seed)
    flags = {"unit": "patient"} if seed % 2 else {"ignore": ["patient"]}
    first, delimiter = (
        clinic(rng, ["words", "bits", "grades", "costs"][seed // 2 % 4]),
        ",;"[seed % 5 == 0],
    )
    second, start = first.copy(), 3 * rng.integers(ROWS // 3) * (seed > 3)
    changed = np.arange(start, start + (3 if seed % 2 else 1))
    second.iloc[changed, 1:] = rng.choice(ODD_CELLS, (len(changed), first.shape[1] - 1))
    holder, about, inputs, labels = released(first, flags, delimiter=delimiter)
    other, other_about, other_inputs, other_labels = released(
        second, flags, holder.parts, delimiter
    )

    assert json.dumps(other_about) == json.dumps(about)
    assert other.open == holder.open
    assert [name for name, _ in other.parts] == [name for name, _ in holder.parts]
    moved = [
        np.linalg.norm(a - b) for (_, a), (_, b) in zip(holder.parts, other.parts, strict=True)
    ]
    assert 0 < max(moved) <= 2 + 1e-9  # To replace a unit is to take one out and put one in.
    kept = np.setdiff1d(np.arange(ROWS), changed)
    np.testing.assert_array_equal(other_inputs[kept], inputs[kept])
    np.testing.assert_array_equal(other_labels[kept], labels[kept])


@pytest.mark.parametrize("target", ["words", "bits", "grades", "costs"])
def test_the_survey_finds_the_columns_and_spends_no_more_than_it_paid(target, monkeypatch):
    table, sizes = clinic(np.random.default_rng(0), target), []
    noised = private_data._Surveying._noised_total

    def noting(self, about, part, rounds):
        sizes.append(self._multiplier / np.sqrt(rounds))
        return noised(self, about, part, rounds)

    monkeypatch.setattr(private_data._Surveying, "_noised_total", noting)
    holder, about, *_ = released(table, {"ignore": ["patient"]})
    classes = {"words": ["ill", "well"], "bits": [0, 1], "grades": [0, 1, 2, 3], "costs": None}
    assert about.get("classes") == classes[target]
    assert [(f["name"], f["kind"]) for f in about["encoding"]["features"]] == [
        ("age", "number"),
        ("dose", "number"),
        ("dose", "hashed"),
        ("ward", "hashed"),
        ("smoker", "number"),
        ("seen", "number"),
        ("viral_load", "hashed"),
    ]
    sums, names = holder.open[0]
    sizes += [names.noise_multiplier] if target == "words" else []
    paid = sums.steps / sums.noise_multiplier**2 + 1 / names.noise_multiplier**2
    assert 0.99 * paid < sum(size**-2.0 for size in sizes) <= paid * (1 + 1e-9)


def test_a_name_of_one_row_passes_the_threshold_with_the_chance_that_is_paid_for():
    cost, rng = Release(1.0, 3.0, 1, 0.02), np.random.default_rng(0)
    names = survey.common_names(
        list(map(str, range(50_000))), cost, lambda size: rng.normal(size=size)
    )
    assert stats.binomtest(len(names), 50_000, cost.delta).pvalue > 1e-3
    plain = accounting.epsilon_of([cost._replace(delta=0.0)], 0.01, 1.0)
    assert accounting.epsilon_of([cost], 0.03, 1.0) == pytest.approx(plain)


@pytest.mark.parametrize(
    ("rare", "common", "classes"),
    [("Yes", "No", ["No", "Yes"]), (1, 0, [0, 1]), ("relapse", "well", None)],
)
def test_a_class_too_rare_to_find_is_completed_or_asked_for(rare, common, classes):
    table = clinic(np.random.default_rng(0), "bits").assign(y=[rare] * 9 + [common] * (ROWS - 9))
    if classes:
        assert released(table, {})[1]["classes"] == classes
        return
    with pytest.raises(Refusal, match=r"only the classes \['well'\].*--classes"):
        released(table, {})
    assert released(table, {"classes": "well,relapse"})[1]["classes"] == ["relapse", "well"]


def test_each_cell_is_read_by_itself_and_doubts_go_to_the_owner_alone(capsys):
    cells = ["1,5", "2.5", "1.234,5", "yes", "1970-01-03", "3.1.1970", "03/01/1970", "pending", ""]
    Path("own.csv").write_text("x;y\n" + "".join(f"{cell};1\n" for cell in cells))
    found = Reader().dataset(Spec(data="own.csv", epsilon=1.0)).features.toarray()
    np.testing.assert_array_equal(found[:, 0], [1.5, 2.5, 1234.5, 1, 2, 2, *[np.nan] * 3])
    assert (found[:, 1:].any(axis=1) == np.isnan(found[:, 0])).all()
    assert "Give --dates" in capsys.readouterr().err
    assert Reader().dataset(Spec(data="own.csv", epsilon=1.0, dates="dmy")).features[6, 0] == 2


def test_categories_take_memory_in_proportion_to_the_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.choice(["a", "b", "c"], (ROWS, 20))).add_prefix("c")
    table.assign(age=rng.normal(size=ROWS), y=rng.integers(2, size=ROWS)).to_csv(
        "own.csv", index=False
    )
    spec = Spec(data="own.csv", epsilon=1.0)
    shares = prepare(spec, Reader()).problem.shares
    values, columns = shares.load(0)[0]
    assert values.shape == columns.shape == (shares.counts[0], 2 * 20 + 1)
