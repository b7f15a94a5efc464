"""The rules inside one model: what they stop, what they let through, and who can lift them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from lead_jax._analysis.catalogue import Catalogued
from lead_jax._pooling.memory import RehearsalPool
from tests.plans.helpers import CUTS, estimates, model, patients, with_cells

FRAME = patients()
PLAIN = model("event ~ age + stage")
ODD = with_cells(FRAME.assign(dose=0.0), "dose", [3, 400], 7.5).assign(
    weeks=np.arange(1200) * 7 % 1200 + 0.5,
    patient_id=np.arange(1200),
    beds=np.repeat([80, 300, 120], [200, 700, 300]),
    ward=np.repeat([10, 20, 30], [200, 700, 300]) + np.arange(1200) % 2,
    again=FRAME.bmi + 3 * (FRAME.index == 11),
    cost=np.where(FRAME.index == 20, 2_412_345, np.exp(5 + FRAME.years).round()),
)


def pooled(formula, frame):
    return smf.logit(formula, frame).fit(disp=0).params.to_numpy()


@pytest.mark.parametrize(
    ("formula", "words", "fixed"),
    [
        (
            "event ~ I(weeks < 3)",
            "One side of I(weeks < 3) has fewer than 5",
            "event ~ I(weeks < 30)",
        ),
        ("event ~ I(weeks < 0)", "One side of I(weeks < 0) has fewer than 5", "event ~ weeks"),
        ("event ~ weeks + I(weeks * (weeks != 87.5))", "weeks != 87.5", "event ~ weeks"),
        ("I(weeks < 3) ~ age", "weeks < 3", "I(weeks < 30) ~ age"),
        ("event ~ I(weeks > 400) : I(weeks < 403)", "has fewer than 5", "event ~ I(weeks > 400)"),
        (
            "event ~ I(weeks > 400) + I(weeks > 402)",
            "nearly the same rows",
            "event ~ I(weeks > 402)",
        ),
        ("event ~ age + dose", "dose", "event ~ age"),
        ("event ~ age + patient_id", "'patient_id' looks like an identifier", "event ~ age"),
        (
            "event ~ I(bmi / (1 + 1e9 * (age - 61) ** 2))",
            "more than a plain",
            "event ~ I(bmi / age)",
        ),
        ("event ~ I((weeks / 1200) ** 900)", "rests on a few", "event ~ log(weeks)"),
        ("event ~ bmi + again", "a combination of bmi, again", "event ~ again"),
        ("event ~ age + cost", "stands alone in cost", "event ~ age + log(cost)"),
    ],
)
def test_what_sets_a_few_rows_apart_is_never_summed_and_the_fix_works(
    rehearse, formula, words, fixed
):
    status, (fit, other), log = rehearse(ODD, model(formula), model(fixed, name="fixed"))
    assert (status, fit["rounds"], fit["descriptives"], other["status"]) == (3, 0, [], "ok"), log
    assert words in fit["notes"][0]


def test_a_lone_row_is_named_to_its_own_site_alone_and_its_column_gets_no_mean(rehearse):
    _, (_, logged), log = rehearse(ODD, model("event ~ cost"), model("event ~ log(cost)", name="n"))
    assert "m: a's row 22 stands alone" in log
    assert {"name": "cost", "mean": None, "sd": None, "counts": {}} in logged["descriptives"]
    assert not any("row 22" in path.read_text() for path in Path("out").glob("re*.*"))


def test_a_column_that_stands_for_the_site_needs_consent(rehearse):
    for term in ("beds", "C(beds)", "C(site)", "C(ward)"):
        assert rehearse(ODD, model(f"event ~ {term}"))[1][0]["consents"] == ["site-term"], term
    assert rehearse(ODD, model("event ~ weeks"))[1][0]["consents"] == []


def test_only_a_site_lowers_the_floor_or_admits_an_unusual_term(rehearse):
    thin, named = model("bmi ~ I(weeks < 3)", "gaussian"), model("event ~ patient_id")
    status, _, log = rehearse(ODD, "min_cell = 1", thin)
    assert (status, "only a site can lower it" in log) == (3, True)
    assert rehearse(ODD, thin, flags=["--min-cell", 1])[0] == 0
    assert rehearse(ODD, "min_cell = 4", thin, flags=["--min-cell", 1])[0] == 3
    assert rehearse(ODD, named, flags=["--allow", "unusual-terms"])[0] == 0


@pytest.mark.parametrize(
    ("frame", "cuts"),
    [
        (with_cells(FRAME, "stage", [0, 1, *range(200, 230), *range(900, 930)], "IV"), CUTS),
        (with_cells(FRAME, "stage", [*range(4), *range(200, 204), *range(900, 904)], "IV"), CUTS),
        (with_cells(FRAME, "event", range(1, 200), 0), CUTS),
        (with_cells(FRAME, "event", range(200), 0), CUTS),
        (FRAME, {"a": slice(2), "b": slice(2, 500), "c": slice(500, 900), "d": slice(900, None)}),
    ],
    ids=["rare at a site", "rare at every site", "one event", "no event", "two rows"],
)
def test_no_row_is_dropped_for_what_is_rare_at_its_site(rehearse, frame, cuts):
    status, (fit,), log = rehearse(frame, PLAIN, cuts=cuts)
    assert (status, fit["rows_used"]) == (0, 1200), log
    np.testing.assert_allclose(
        estimates(fit),
        pooled("event ~ stage + age", frame)[[0, -1, *range(1, frame.stage.nunique())]],
        1e-7,
    )


def test_a_member_may_not_be_left_with_a_few_rows_of_another_s(rehearse):
    frame = with_cells(FRAME, "stage", [0, 1, *range(200, 230)], "IV")
    assert "beside those of one site" in rehearse(frame, PLAIN)[1][0]["notes"][0]


def test_a_crude_and_an_adjusted_model_each_take_their_own_rows(rehearse):
    frame = with_cells(FRAME, "bmi", [5, 300], np.nan)
    status, fits, _ = rehearse(frame, model("event ~ age"), model("event ~ age + bmi", name="n"))
    assert (status, [fit["rows_used"] for fit in fits]) == (0, [1200, 1198])
    np.testing.assert_allclose(estimates(fits[1]), pooled("event ~ age + bmi", frame), 1e-8)


def test_a_site_that_lacks_a_column_leaves_two_who_must_consent(rehearse):
    frame = with_cells(FRAME, "bmi", range(200, 900), np.nan)
    (fit,) = rehearse(frame, model("event ~ bmi"))[1]
    assert (fit["rows_used"], fit["consents"]) == (500, ["two-sites"])


def test_folds_that_would_set_a_few_rows_of_a_level_apart_are_not_made(rehearse):
    frame = with_cells(FRAME, "stage", range(0, 1200, 30), "IV")
    _, (fit,), log = rehearse(frame, model("event ~ stage", folds=10))
    assert (fit["status"], fit["folds"]) == ("incomplete", 0)
    assert "In a fold, a level of stage has fewer than 5" in log


@pytest.mark.parametrize("flags", [[], ["--secret-weights"]])
def test_no_file_shows_a_small_count_an_extreme_or_a_mean_s_last_digits(rehearse, flags):
    frame = with_cells(FRAME, "bmi", [5], np.nan)
    rehearse(frame, model("event ~ age + bmi"), flags=flags)
    (fit,) = json.loads(Path("out/results.json").read_text())
    assert (fit["rows_dropped"], fit["gaps"]) == (None, {"event": 0, "age": 0, "bmi": None})
    means = [row[key] for row in fit["descriptives"] for key in ("mean", "sd") if row[key]]
    assert (len(means), means) == (4, np.round(means, 1).tolist())
    bins = pd.DataFrame(fit["checks"][0]["bins"])
    assert (bins.rows.min() >= 20, 5 <= len(bins) <= 12) == (True, True)
    assert np.isnan([bins.low.iloc[0], bins.high.iloc[-1]]).all()
    assert (bins.predicted == bins.predicted.round(3)).all()
    stored = np.load("out/m/model.npz")
    text = " ".join(str(stored[name].tolist()) for name in stored)
    assert not any(f"{value:.6f}"[:-1] in text for value in frame.bmi.agg(["min", "max", "mean"]))


def test_a_sandwich_error_that_rests_on_one_row_is_not_sent(rehearse):
    level = [FRAME.index[FRAME.event == 1][0], *FRAME.index[FRAME.event == 0][:600:10]]
    frame = FRAME.assign(rare=1 * FRAME.index.isin(level))
    plan = model("event ~ rare", errors="sandwich")
    (fit,) = rehearse(frame, plan, flags=["--secret-weights"])[1]
    assert [row["std_error"] is None for row in fit["coefficients"]] == [False, True]
    assert (fit["status"], "rests on one row" in fit["notes"][0]) == ("incomplete", True)


def test_a_plan_can_send_nothing_that_a_dry_run_does_not_list():
    pool = Catalogued(RehearsalPool(), ["m"])
    assert pool.sum("m: the sum of each column", [1, 2]) == 3
    for call in (pool.sum, pool.any, pool.names, pool.announce):
        with pytest.raises(AssertionError):
            call("the greatest value", [[]])
