"""Slips in a plan, code in a plan, and sums that would set a few rows apart."""

import html.parser
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics

from lead_jax._pooling import fixed_point
from lead_jax._pooling.memory import RehearsalPool
from tests.plans.helpers import CUTS, estimates, model, patients, with_cells

FRAME = patients()
PLAIN = model("event ~ age + stage")
TOUCH = "__import__('pathlib').Path('touched').touch()"


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        (
            PLAIN.replace("family", "famly"),
            "line 3: models.m.famly: Unknown key 'famly'. Did you mean 'family'",
        ),
        (
            PLAIN.replace("binomial", "binomal"),
            "models.m.family: Unknown family 'binomal'. Did you mean 'binomial'",
        ),
        (PLAIN.replace("models", "model"), "Did you mean 'models'"),
        (model("event ~ agee"), "Did you mean 'age'"),
        (model("event ~ lgo(age)"), "models.m.formula: Unknown function 'lgo'"),
        (model("visits ~ age", "poisson", offset="log(yaers)"), "models.m.offset: Unknown column"),
        (PLAIN + "[columns.stgae]\nna = 9", "Did you mean 'stage'"),
        (PLAIN + '[columns.stage]\nlevels = ["I", "II"]', "column 'stage': 'III' is none"),
        ('min_cell = "5"\n' + PLAIN, "min_cell: It takes a whole number from 1, with no quotes"),
        (model("days ~ age", "cox"), "models.m.event"),
        (model("days ~ age + C(site)", "cox", event="died"), "stratified by site"),
        (model("event ~ age", name='"../up"'), "must name a folder"),
        (model("event ~ center(age)"), "would learn from each site's own rows"),
        (model("event ~ log(stage)"), "holds categories"),
        (model("event ~ (age + bmi"), "Cannot read the formula"),
        (model("event ~ age | bmi"), "has no meaning"),
        (model("event + died ~ age"), "Give one outcome"),
        (model("event ~ " + "*".join(f"x{i}" for i in range(40))), "over 5,000 terms"),
        (model("event ~ (age + bmi + sex + days + died) ** 9"), "may have 4 factors"),
        *(
            (model(formula), "models.m.formula")
            for formula in (
                f"event ~ I({TOUCH})",
                f"event ~ age + {{{TOUCH}}}",
                f"Q({TOUCH}) ~ age",  # formulaic runs this one as it parses.
                "event ~ I(age.__class__())",
                "event ~ I([age for age in age])",
            )
        ),
        (model("visits ~ age", "poisson", offset=TOUCH), "models.m.offset"),
    ],
)
def test_a_slip_is_named_with_its_key_and_nothing_is_run(rehearse, plan, words):
    status, _, log = rehearse(FRAME, plan)
    assert words in log
    assert status == 2
    assert not Path("touched").exists()
    assert not Path("out").exists()


def at_b(column, values):
    return FRAME.assign(**{column: FRAME[column].where(~FRAME.index.isin(range(200, 900)), values)})


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (at_b("bmi", "not measured"), "'bmi' holds numbers at some sites and words at others"),
        (at_b("bmi", 1000 * FRAME.bmi), "as in another unit"),
        (at_b("event", FRAME.event + 1), "0 and 1 at some sites, and 1 and 2 at others"),
        (at_b("sex", FRAME.sex.map({"F": "female", "M": "male"})), "do not share these codes"),
        (at_b("bmi", np.nan), "Some site has too few complete rows"),
        (with_cells(FRAME, "bmi", range(9), 999), "looks like a code for a gap"),
        (with_cells(FRAME, "bmi", [7], "2x"), "row 9, column 'bmi'"),
    ],
)
def test_tables_that_disagree_give_no_estimate(rehearse, frame, words):
    status, _, log = rehearse(frame, model("event ~ bmi + sex"))
    assert (status in (2, 3), words in log, Path("out/m").exists()) == (True, True, False), log


ODD = with_cells(FRAME.assign(dose=0.0), "dose", [3, 400], 7.5).assign(
    place=np.arange(1200), beds=np.repeat([80, 300, 120], [200, 700, 300])
)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("event ~ I(place == 87)", "place == 87 sets apart fewer than 5"),
        ("event ~ place + I(place * (place != 87))", "place != 87 sets apart"),
        ("I(place < 3) ~ age", "place < 3"),
        ("event ~ I(place > 400) : I(place < 403)", "sets apart fewer than 5"),
        ("event ~ I(place > 400) + I(place > 402)", "nearly the same rows"),
        ("event ~ age + dose", "dose is the same in nearly all rows"),
        ("event ~ age + I(1 - dose)", "the same in nearly all rows"),
    ],
)
def test_what_sets_a_few_rows_apart_is_never_summed(rehearse, formula, words):
    status, (fit,), log = rehearse(ODD, model(formula))
    assert (status, words in log, fit["rounds"], fit["descriptives"]) == (3, True, 0, []), log


def test_a_column_that_stands_for_the_site_needs_consent(rehearse):
    for term in ("beds", "C(beds)", "C(site)"):
        assert rehearse(ODD, model(f"event ~ {term}"))[1][0]["consents"] == ["site-term"]
    assert rehearse(ODD, model("event ~ place"))[1][0]["consents"] == []


def test_rows_that_are_rare_at_a_site_stay_out_of_every_model_unless_it_consents(rehearse):
    frame = with_cells(FRAME, "stage", [0, 1, *range(200, 230), *range(900, 930)], "IV")
    plan = PLAIN, model("bmi ~ age", "gaussian", "other")
    _, fits, log = rehearse(frame, *plan)
    assert ([fit["rows_used"] for fit in fits], "a leaves out 2 of 200" in log) == (
        [1198] * 2,
        True,
    )
    assert rehearse(frame, *plan, flags=["--allow", "rare-rows"])[1][0]["rows_used"] == 1200
    # b could take its own rows out of the total, and would be left with a's two.
    frame = with_cells(FRAME, "stage", [0, 1, *range(200, 230)], "IV")
    assert "beside one site's" in rehearse(frame, PLAIN, flags=["--allow", "rare-rows"])[2]
    few_events = with_cells(FRAME, "event", range(4, 200), 0)
    assert "too few rows of a class of event" in rehearse(few_events, PLAIN)[2]
    assert "over a twentieth" in rehearse(FRAME, PLAIN, flags=["--min-cell", 70])[2]


def test_two_models_may_not_differ_by_a_few_rows(rehearse):
    frame, with_bmi = with_cells(FRAME, "bmi", [5, 300], np.nan), model("event ~ bmi", name="first")
    status, fits, log = rehearse(frame, with_bmi, model("event ~ 1"))
    assert (status, [fit["status"] for fit in fits]) == (3, ["ok", "stopped"])
    assert 'Add complete = ["bmi"] to m.' in log
    assert rehearse(frame, with_bmi, model("event ~ 1", complete=["bmi"]))[0] == 0


@pytest.mark.parametrize(
    ("lone", "words"),
    [("stage == 'II'", "in a cell of stage,"), ("event == 1", "in a cell of event,")],
)
def test_nor_may_they_within_a_level_or_a_class(rehearse, lone, words):
    """Many rows lack bmi, but only one of them is in this cell. XᵀX or Xᵀy would give its age."""
    gaps = [*FRAME.query(f"not ({lone})").index[::4], FRAME.query(lone).index[0]]
    frame, adjusted = with_cells(FRAME, "bmi", gaps, np.nan), model("event ~ age + stage + bmi")
    _, fits, log = rehearse(frame, adjusted, model("event ~ age + stage", name="crude"))
    assert ([fit["status"] for fit in fits], words in log) == (["ok", "stopped"], True), log
    crude = model("event ~ age + stage", name="crude", complete=["bmi"])
    assert rehearse(frame, adjusted, crude)[0] == 0
    # With no other column in common, the difference is a count and no more.
    other = model(f"years ~ {lone.split()[0]}", "gaussian", "other")
    assert rehearse(frame, adjusted, other)[0] == 0


@pytest.mark.parametrize("by_risk", [False, True])
def test_a_member_that_takes_its_own_rows_out_of_a_bin_is_left_with_none_or_enough(
    rehearse, by_risk
):
    frame = FRAME.loc[(FRAME.age + 3 * FRAME.years).argsort()] if by_risk else FRAME
    (fit,) = rehearse(frame, model("event ~ age + bmi"))[1]
    scores, (check,) = frame[["age", "bmi"]].to_numpy() @ estimates(fit)[1:], fit["checks"]
    ends = np.cumsum([own["rows"] for own in check["bins"]])
    bins = ends.searchsorted(scores.argsort().argsort(), "right")
    for own in CUTS.values():
        others = np.bincount(np.delete(bins, own))
        assert others[others > 0].min() >= 5
    assert check["auc"] == pytest.approx(metrics.roc_auc_score(frame.event, scores), abs=1e-3)
    assert len(ends) > (5 if by_risk else 50)


def test_folds_that_would_set_a_few_rows_of_a_level_apart_are_not_made(rehearse):
    frame = with_cells(FRAME, "stage", range(0, 1200, 30), "IV")
    _, (fit,), log = rehearse(frame, model("event ~ stage", folds=10))
    assert (fit["status"], fit["folds"], "In a fold, stage sets apart" in log) == (
        "incomplete",
        0,
        True,
    )


def test_users_text_stays_text(rehearse):
    nasty = ['<script>alert("x")</script>', "</svg><img src=x onerror=y>", "{{ 7 * 7 }}"]
    frame = FRAME.assign(
        **{"=<b>cmd": FRAME.stage.map(dict(zip(["I", "II", "III"], nasty, strict=True)))}
    )
    plan = (
        'title = "<iframe src=z>"',
        model("event ~ `=<b>cmd`"),
        model("`=<b>cmd` ~ age", "multinomial", "n"),
    )
    assert rehearse(frame, *plan)[0] == 0
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, pairs: tags.extend([tag, *dict(pairs)])
    parser.handle_data = texts.append
    parser.feed(page := Path("out/report.html").read_text("utf-8"))
    assert not {"script", "img", "iframe", "b", "link", "src", "href"} & set(tags)
    assert ({*nasty, "<iframe src=z>"} <= set(texts), "://" in page) == (True, False)
    assert Path("out/m/coefficients.csv").read_text().splitlines()[2].lstrip('"')[:2] == "'="


def test_the_table_of_levels_gives_back_all_names():
    names = [f"é{i} " * (1 + i % 60) for i in range(600)]
    assert RehearsalPool().names("levels", [names[:400], names[300:], []]) == sorted(names)


def test_fixed_point_adds_exactly():
    parts = np.array([[1e30, -1.5, 1e-20], [1.0, 1.25, -3e-20], [-1e30, 0.0, 0.0]])
    total = fixed_point.unpacked(sum(map(fixed_point.packed, parts)), 3)
    assert total.tolist() == [1.0, -0.25, 1e-20 - 3e-20]
