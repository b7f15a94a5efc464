"""The same rows mean the same in every kind of file."""

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
import statsmodels.formula.api as smf

from lead_jax._problems.loading import load
from lead_jax.data._choices import Columns
from tests.tables.helpers import fit, saved, thirds

ORIGINS = {"sav": "1582-10-14", "dta": "1960-01-01", "xpt": "1960-01-01"}
STAGES = ["Mild", "Moderate", "Critical"]


def patients(rows=450):
    rng = np.random.default_rng(0)
    admitted = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 400, rows), "D")
    stay, stage = rng.integers(1, 30, rows), rng.integers(0, 3, rows)
    cigarettes = np.where(rng.random(rows) < 0.5, 0, rng.integers(1, 40, rows))
    risk = (stay - 15) / 10 + stage / 2 + cigarettes / 30 - 1
    columns = {
        "admitted": admitted,
        "left": admitted + pd.to_timedelta(stay, "D"),
        "stage": stage + 1,
        "smoked": cigarettes,
        "bmi": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(27, 4, rows).round(1)),
        "sex": rng.choice(["F", "M"], rows),
        "died": 1 * (risk + rng.logistic(size=rows) > 0),
    }
    return pd.DataFrame(columns)


def days_since(dates, suffix):
    days = dates.to_numpy("datetime64[D]") - np.datetime64(ORIGINS[suffix])
    return days.astype(float)


@pytest.mark.parametrize(
    "form", ["csv", "xlsx", "parquet", "sav", "dta", "xpt", "DataFrame", "mixed"]
)
def test_every_format_gives_the_estimates_of_statsmodels(form, tmp_path):
    coded = patients()
    words = coded.assign(
        stage=pd.Categorical.from_codes(coded.stage - 1, STAGES),
        died=pd.Categorical.from_codes(coded.died, ["Survived", "Died"]),
    )
    labels = {
        "stage": dict(enumerate(STAGES, 1)),
        "died": {0: "Survived", 1: "Died"},
        "smoked": {0: "None"},
    }
    date_formats = {
        "sav": ("EDATE10", "QYR8"),
        "dta": ("%td", "%tdDD/NN/CCYY"),
        "xpt": ("DATE9", "WORDDATE18"),
    }

    def tables_in(form):
        if form == "DataFrame":
            return thirds(words)
        if form not in ORIGINS:
            return saved(tmp_path / form, words, form)
        unit = 86400 if form == "sav" else 1
        dates = {name: unit * days_since(coded[name], form) for name in ("admitted", "left")}
        about = {"variable_format": dict(zip(dates, date_formats[form], strict=True))}
        if form == "xpt":  # SAS keeps its labels in another file.
            return saved(
                tmp_path / form,
                words.astype({"stage": str, "died": str}).assign(**dates),
                form,
                **about,
            )
        return saved(
            tmp_path / form, coded.assign(**dates), form, variable_value_labels=labels, **about
        )

    if form == "mixed":
        tables = {
            site: tables_in(own)[site]
            for site, own in zip("abc", ("csv", "sav", "DataFrame"), strict=True)
        }
    else:
        tables = tables_in(form)
    # Text alone has no order, so there the plan gives it.
    has_no_order = form in ("csv", "xlsx", "xpt")
    columns = (
        {"stage": {"levels": STAGES}, "died": {"reference": "Survived"}} if has_no_order else {}
    )
    found = fit(
        tables, "died ~ stage + sex + I(left - admitted) + smoked + bmi + left", "binomial", columns
    )

    rows = coded.assign(
        stay=(coded.left - coded.admitted).dt.days, day=days_since(coded.left, "dta") - 3653
    )
    peer = smf.logit("died ~ C(stage) + sex + stay + smoked + bmi + day", rows).fit(disp=0)
    assert found.event == "died is 'Died'"
    assert list(found.coefficients.index[1:3]) == ["stage[T.Moderate]", "stage[T.Critical]"]
    np.testing.assert_allclose(found.coefficients.estimate, peer.params, 1e-6)
    np.testing.assert_allclose(found.coefficients.std_error, peer.bse, 1e-6)


@pytest.mark.parametrize(
    ("suffix", "form", "stored", "date"),
    [
        ("dta", "%tdDD/NN/CCYY", 23000, "2022-12-21"),
        ("dta", "%-tdMonth_dd,_CCYY", -1, "1959-12-31"),
        ("dta", "%dD_m_Y", 23000, "2022-12-21"),
        ("dta", "%tcDDmonCCYY_HH:MM", 23000.5 * 86400e3, "2022-12-21 12:00"),
        ("dta", "%tw", 60 * 52 + 51, "2020-12-23"),
        ("dta", "%tmCCYY-NN", 60 * 12 + 4, "2020-05-01"),
        ("dta", "%tq", 60 * 4 + 3, "2020-10-01"),
        ("dta", "%th", 60 * 2 + 1, "2020-07-01"),
        ("sav", "MOYR8", 141428 * 86400, "1970-01-01"),
        ("sav", "WKYR10", 141435 * 86400, "1970-01-08"),
        ("sav", "DATETIME20", 141428.25 * 86400, "1970-01-01 06:00"),
        ("xpt", "MONYY7", 23000, "2022-12-21"),
        ("xpt", "YYQ6", 23000, "2022-12-21"),
        ("xpt", "E8601DA10", 23000, "2022-12-21"),
        ("xpt", "DTDATE9", 23000 * 86400, "2022-12-21"),
    ],
)
def test_every_date_format_gives_days_since_1970(suffix, form, stored, date, tmp_path):
    rows = pd.DataFrame({"seen": [float(stored)] * 3 + [np.nan] * 3, "y": [0, 0, 0, 1, 1, 1]})
    path = saved(tmp_path, rows, suffix, variable_format={"seen": form})["a"]
    found = load(str(path), Columns(missing="zero"))
    days = (pd.Timestamp(date) - pd.Timestamp(0)) / pd.Timedelta(days=1)
    assert found.features[:, 0].tolist() == [days, 0]
    assert found.encoding["features"][0]["kind"] == "date"


def test_partitions_with_a_null_key_or_with_other_number_types(tmp_path):
    rows = pd.DataFrame({"s": ["a", None, "b"], "x": [1, 2, 3], "y": [4.5, 5, 6]})
    rows.to_parquet(tmp_path / "null", partition_cols=["s"])
    found = load(str(tmp_path / "null"), Columns("y"))
    assert found.feature_names == ("s=", "s=a", "s=b", "x")
    assert sorted(found.features.tolist()) == [[0, 0, 1, 3], [0, 1, 0, 1], [1, 0, 0, 2]]
    for key, x in {"s=a": [1, 2], "s=b": [3.5, 4]}.items():
        (part := tmp_path / "types" / key).mkdir(parents=True)
        pyarrow.parquet.write_table(pyarrow.table({"x": x}), part / "0.parquet")
    assert load(str(tmp_path / "types"), Columns("x")).labels.tolist() == [1, 2, 3.5, 4]


def test_a_sheet_s_padding_errors_and_formulas_with_no_value(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in (
        ["padded", "failed", "sum", "y"],
        [1.5, 1, 2, 0],
        [2.5, "#DIV/0!", "=A3*2", 1],
        [1, 3, 2, 1],
    ):
        book.active.append(row)
    book.active["A2"].number_format, book.active["A3"].number_format = "0.0_%", "0.0*%"
    book.save(path)
    with pytest.raises(ValueError, match=r"row 3, column 'sum'.*=A3\*2.*does not hold its value"):
        load(str(path), Columns())
    found = load(str(path), Columns(ignore=("sum",)))
    assert found.features.tolist() == [[1.5, 1], [2.5, 2], [1, 3]]
    assert found.recodings == (("failed", "#DIV/0!", "a gap"),)
