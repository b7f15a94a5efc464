"""Files as people really save them. The right values are scikit-learn's, on the clean rows."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from sklearn import linear_model, metrics

from lead_jax._problems.loading import load
from lead_jax._tables import new_rows
from lead_jax.data._choices import Columns

CASES = Path(__file__).parent / "cases"
BASE, GAPS = pd.read_csv(CASES / "base.csv"), pd.read_csv(CASES / "base_gaps.csv")


def read(path, **choices):
    return load(str(CASES / path), Columns(**choices))


def saved(folder, table, **choices):
    table.to_csv(folder / "t.csv", index=False)
    return read(folder / "t.csv", **choices)


def logistic(data):
    """The weights and the loss, with the default penalty."""
    options = {"C": 1e4 / len(data.labels), "solver": "newton-cholesky", "tol": 1e-12}
    peer = linear_model.LogisticRegression(**options).fit(data.features, data.labels)
    loss = metrics.log_loss(data.labels, peer.predict_proba(data.features))
    return peer.coef_[0], loss + 5e-5 * np.square(peer.coef_).sum()


def assert_same(found, clean):
    assert found.feature_names == clean.feature_names
    np.testing.assert_allclose(found.features, clean.features, 1e-7)
    np.testing.assert_array_equal(found.labels, clean.labels)


def workbook(folder, rows, merged=(), **formats):
    book = openpyxl.Workbook()
    list(map(book.active.append, rows))
    list(map(book.active.merge_cells, merged))
    for column, form in formats.items():
        for cell in book.active[column]:
            cell.number_format = form
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        *((name, 0.440641) for name in ("export.sav", "export.xpt", "r_twice.csv")),
        *((name, 0.440641) for name in ("spss_null.csv", "stata_dot_a.csv")),
        *((name, 0.429492) for name in ("export.xls", "merged_both.xlsx", "sheet_per_site.xlsx")),
        ("icd_target.csv", 0.689654),
        ("icd_feature.csv", 0.319626),
        ("repeated_header.csv", 0.666485),
    ],
)
def test_the_loss_is_the_clean_files(name, loss):
    assert logistic(read(name))[1] == pytest.approx(loss, abs=1e-6)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels_and_declared_gaps(suffix, tmp_path):
    coded, labels = GAPS.assign(sex=1 + (GAPS.sex == "M")), {"sex": {1: "F", 2: "M"}}
    path = tmp_path / f"t.{suffix}"
    if suffix == "sav":
        gaps = {"missing_ranges": {"bmi": [77]}}
        pyreadstat.write_sav(coded.fillna(77), path, variable_value_labels=labels, **gaps)
    else:
        coded.to_stata(path, write_index=False, value_labels=labels)
    assert_same(read(path), read("base_gaps.csv"))
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="Save it again"):
        read(path)


def test_a_likely_code_for_a_gap_is_refused_until_it_is_named():
    with pytest.raises(ValueError, match=r"row 14, column 'bmi': '999'.*--na=999.*--keep 'bmi'"):
        read("code999.csv")
    with pytest.raises(ValueError, match=r"column 'event': '-9'.*--na=-9"):
        read("target_code_9.csv")
    assert logistic(read("code999.csv", na=("999",)))[0][1] == pytest.approx(0.2998, abs=1e-4)
    assert read("code999.csv", keep=("bmi",)).features[:, 1].max() == 999
    assert set(read("target_code_9.csv", na=("-9",)).labels) == {0, 1}


@pytest.mark.parametrize("outliers", [[999], [4817, 4817], [999, 999, 640], [99, 99], [-1, -1]])
def test_an_honest_outlier_passes(outliers, tmp_path):
    income = [*outliers, *BASE.age[len(outliers) :]]
    assert saved(tmp_path, BASE.assign(age=income)).features[0, 0] == outliers[0]


def test_a_constant_column_with_gaps_is_left_out(cli, tmp_path):
    flags = ["--target", "y", "--algorithm", "lead", "--checkpoint-every", 0, "--out", tmp_path]
    assert cli("run", "--data", CASES / "const.csv", *flags)[0] == 0
    assert pd.read_json(tmp_path / "results.json").loss[0] == pytest.approx(0.051269, abs=1e-6)
    out = cli("predict", tmp_path / "model-lead.npz", CASES / "const_new.csv")[1]
    assert list(map(float, out.split()[1:])) == pytest.approx([5.4687] * 2, abs=1e-4)


def test_a_later_files_dates_have_one_order():
    data = read("iso.csv")
    peer = linear_model.LinearRegression().fit(data.features, data.labels)
    rows = new_rows.read_inputs(CASES / "iso_new.csv", data.encoding, Columns(), []).features
    assert peer.predict(rows) == pytest.approx([8.43, 30.70, 33.50], abs=0.005)


def test_years_of_two_digits_and_dates_that_are_none(tmp_path):
    def years(*dates, **choices):
        days = saved(tmp_path, pd.DataFrame({"born": dates, "y": [0, 1]}), **choices).features[:, 0]
        return [(datetime.date(1970, 1, 1) + datetime.timedelta(day)).year for day in days]

    assert years("25/03/58", "13/01/77") == years("25-Mar-58", "13 jan 77") == [1958, 1977]
    assert years("25/03/29", "13/01/30") == [2029, 1930]
    assert years("25/03/29", "13/01/30", first_year=1920) == [1929, 1930]
    for wrong in ("12/25/2024", "9999-12-31"):
        with pytest.raises(ValueError, match=f"row 3, column 'born': '{wrong}' is no date"):
            years("25/03/2024", wrong, day_first=True)
    assert years("25/03/2024", "9999-12-31", na=("9999-12-31",), missing="zero") == [2024, 1970]


def test_parquet_with_float32_an_index_and_partitions(tmp_path):
    clean = read("base_gaps.csv")
    GAPS.fillna(-999.9).astype({"bmi": "float32"}).to_parquet(tmp_path / "narrow.parquet")
    assert_same(read(tmp_path / "narrow.parquet", na=("-999.9",)), clean)
    GAPS.set_index(pd.Index(np.arange(300)[::-1] ** 2, name="case")).to_parquet(tmp_path / "i.pq")
    assert_same(read(tmp_path / "i.pq"), clean)
    GAPS.to_parquet(tmp_path / "parts", partition_cols=["sex"], index=False)
    assert logistic(read(tmp_path / "parts"))[1] == pytest.approx(0.440641, abs=1e-6)


def test_totals_are_skipped_and_a_category_called_total_is_not(tmp_path):
    assert_same(found := read("totals_row.xlsx"), read("totals_clean.csv"))
    peer = linear_model.LinearRegression().fit(found.features, found.labels)
    assert [*peer.coef_, peer.intercept_] == pytest.approx([0.0569, 0.1998, 1.503], abs=5e-4)
    table = BASE.assign(sex=np.where(BASE.sex == "M", "Total", "Partial"))[["sex", "age", "event"]]
    assert len(saved(tmp_path, table).labels) == 300
    parts = [BASE[["sex", "age", "bmi"]][rows] for rows in (slice(100), slice(100, None))]
    sums = [
        pd.DataFrame([["Subtotal", p.age.sum(), p.bmi.sum()]], columns=p.columns) for p in parts
    ]
    assert len(saved(tmp_path, pd.concat([parts[0], sums[0], parts[1], sums[1]])).labels) == 300


def test_merged_cells(tmp_path):
    assert read("merged_rows.xlsx").features[:, :3].sum(axis=0).tolist() == [100] * 3
    rows = [
        ["Before", None, "After", None, "y"],
        ["bmi", "bp", "bmi", "pulse"],
        *[[1, 2, 3, 4, 5]] * 3,
    ]
    names = read(workbook(tmp_path, rows, ["A1:B1", "C1:D1"])).feature_names
    assert names == ("Before bmi", "bp", "After bmi", "pulse")


def test_sheets_are_sites_unless_hidden_copied_or_for_testing(tmp_path):
    assert np.unique_counts(read("sheet_per_site.xlsx").sites).counts.tolist() == [120, 100, 80]
    assert len(read("sheet_per_site.xlsx", part="West").labels) == 80
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name, rows in {
            "data": BASE[:99],
            "old": BASE,
            "men": BASE[:50],
            "test": BASE[250:],
        }.items():
            rows.to_excel(book, sheet_name=name, index=False)
        book.sheets["old"].sheet_state = "hidden"
    assert len(read(tmp_path / "t.xlsx").labels) == 99


def test_a_sheets_cells_read_as_they_are_shown(tmp_path):
    rows = [["share", "code", "y"], [0.1, 117, 0], [0.075, 389, 1]]
    found = read(workbook(tmp_path, rows, A="0.0%", B="0000"))
    shown = pd.DataFrame({"share": ["10%", "7.5%"], "code": ["0117", "0389"], "y": [0, 1]})
    assert_same(found, saved(tmp_path, shown))
    assert found.features[:, 0].tolist() == [10, 7.5]


def test_identifiers_that_repeat_and_telephone_numbers_are_left_out(tmp_path):
    assert read("visits_numeric_id.csv").feature_names == ("age", "bmi")
    numbers = 7_700_900_000 + 37 * np.arange(300)
    for column in (
        {"phone": numbers},
        {"contact": [f"0{n}" for n in numbers]},
        {"reach": [f"+44{n}" for n in numbers]},
    ):
        assert_same(saved(tmp_path, BASE.assign(**column), target="event"), read("base.csv"))


def test_another_alphabet_needs_its_encoding():
    with pytest.raises(ValueError, match="--encoding"):
        read("cp1251.csv")
    assert read("cp1251.csv", encoding="cp1251").feature_names[0] == "возраст"
