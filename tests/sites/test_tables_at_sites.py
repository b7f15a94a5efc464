"""Sites decide as `run` does, and send no cell that they should not."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model, preprocessing

import lead_jax
from lead_jax._problems.loading import load
from lead_jax._tables.policy import Refusal
from lead_jax.data._choices import Columns
from tests.helpers import assert_close, few_and_many, finish

CASES = Path(__file__).parents[1] / "data" / "cases"
A, B = (pd.read_csv(CASES / "base.csv")[rows] for rows in (slice(200), slice(200, None)))


def outcome_of(sites):
    assert [process.error for process in sites.processes] == [None] * len(sites.processes)
    first, *others = (process.job.outcome for process in sites.processes)
    assert first.converged
    assert all(other == first for other in others)
    return first


def refusal_of(sites):
    assert {type(process.error) for process in sites.processes} == {Refusal}
    (public,) = {process.error.public for process in sites.processes}
    return public


def text_of(sites):
    return b" ".join(header + body for _, header, body in sites.sent).decode(errors="replace")


def words_of(sites):
    """All that was sent as text."""
    bodies = (body for _, _, body in sites.sent if body[:1] == b"[" and body[-1:] == b"]")
    return b" ".join(bodies).decode(errors="replace")


@pytest.fixture
def fit(in_memory, tmp_path):
    """From tables, or from the names of the cases' files."""

    def run(*tables, **flags):
        paths = []
        for table, name in zip(tables, "abcd", strict=False):
            paths.append(CASES / table if isinstance(table, str) else tmp_path / f"{name}.csv")
            if not isinstance(table, str):
                table.to_csv(paths[-1], index=False)
        return in_memory(*paths, **{"target": "event"} | flags)

    return run


def test_a_column_of_dots_is_missing(fit):
    sites = fit("a.csv", "b_dots.csv", l2=1e-4)
    outcome = outcome_of(sites)
    assert outcome.description["features"] == ["age", "bmi", "sex=F", "sex=M"]
    assert (round(outcome.model[1], 4), round(outcome.loss, 6)) == (0.3300, 0.458137)
    assert not any(str(bmi) in words_of(sites).split('\\"model')[0] for bmi in A.bmi)


def test_spellings_of_a_class_are_one(fit):
    outcome = outcome_of(fit("a_Yes.csv", "b_yes.csv", l2=1e-4))
    assert (outcome.description["classes"], round(outcome.loss, 6)) == (["No", "Yes"], 0.429492)


GRADES = np.where(B.age > 55, "I", "II")
PENDING = np.where(np.arange(100) < 5, "pending", B.bmi.astype(str))


@pytest.mark.parametrize(
    ("a", "b", "flags", "message"),
    [
        ("a.csv", "b_not_measured.csv", {}, "'bmi' holds numbers at a; words at b.*--na"),
        (A, B.assign(bmi=PENDING), {"target": "bmi"}, "At b, a cell of 'bmi' cannot.*--na"),
        ("a.csv", "b_yes.csv", {}, r"\('0', '1'\) at a; .*\('no', 'yes'\) at b.*--categorical"),
        (A, B.assign(event=B.event + 1), {}, "'0', '1' at a; '1', '2' at b.*--categorical 'event'"),
        (A.assign(g=1 + A.age % 2), B.assign(g=GRADES), {}, r"'1', '2'\) at a.*'I', 'II'\) at b"),
        (A, B.replace({"M": "male", "F": "female"}), {}, "'F', 'M' at a; 'female', 'male' at b"),
        (A.assign(g=A.age % 2), B.assign(g=1 + B.age % 2), {}, "0 and 1 at a; 1 and 2 at b"),
        (A.assign(p="$" + A.bmi.astype(str)), B.assign(p="¥5"), {}, r"\$ at a; ¥ at b"),
        (A.assign(p=A.age.astype(str) + "%"), B.assign(p=B.age / 100), {}, "percentages at a"),
        (A, B.assign(bmi=1000 * B.bmi), {}, "'bmi' holds numbers of about 10+ at a.*same unit"),
        (A.assign(d="2024-03-01"), B.assign(d="spring"), {}, "'d' holds dates at a; words at b"),
        (A, B.drop(columns="sex"), {}, r"b and a differ in their columns \['sex'\]"),
        (A, B[:3], {}, "b has fewer than 5 rows"),
        (A, B.assign(event=[2, 2, *B.event[2:]]), {}, "At b, a value of 'event' sets apart"),
        ("codes_large.csv", "codes_small.csv", {}, "At b, .*'diagnosis'.*--ignore.*--min-cell"),
    ],
)
def test_all_stop_and_name_the_site_the_column_and_the_fix(fit, a, b, flags, message):
    sites = fit(a, b, **flags)
    assert re.search(message, refusal_of(sites))
    assert not re.search(r"\d\d\.\d|D\d|gossip", words_of(sites))


def test_codes_that_are_meant_can_be_declared(fit):
    outcome = outcome_of(fit(A, B.assign(event=B.event + 1), categorical=["event"]))
    assert outcome.description["classes"] == ["0", "1", "2"]


def test_a_small_site_does_not_make_a_code_an_identifier(fit):
    outcome = outcome_of(fit("codes_large.csv", "codes_small.csv", min_cell=1))
    pooled = pd.concat(pd.read_csv(CASES / f"codes_{size}.csv") for size in ("large", "small"))
    assert len(outcome.description["features"]) == 1 + pooled.diagnosis.nunique()


def test_no_patients_name_leaves(fit):
    sites = fit("visits_a.csv", "visits_b.csv")
    assert outcome_of(sites).description["features"] == ["age"]
    assert "Patient " not in text_of(sites)


def test_a_small_sites_quantity_stays_there(fit):
    days = (1000 + 7 * np.arange(20), 2000 + 7 * np.arange(20))
    sites = fit(*(A[["age"]][:20].assign(event=own) for own in days))
    assert outcome_of(sites).description["model"] == "linear"
    assert not any(f'"{day}' in text_of(sites) for day in np.ravel(days))


def test_a_rare_category_stays_with_its_row(fit, log):
    sites = fit(A, B.assign(sex=["intersex", *B.sex[1:]]))
    assert_close(outcome_of(sites).model, outcome_of(fit(A, B[1:], out="without")).model)
    assert "intersex" not in text_of(sites)
    assert "left out 1 of 100 rows" in log.text


def test_the_row_in_which_two_flags_differ_stays_and_the_others_reach_their_optimum(fit, log):
    a, b = (t.assign(treated=t.index % 2, dosed=t.index % 2) for t in (A, B))
    a["dosed"] = a.index // 2 % 2
    b.loc[b.index[0], "dosed"] = 1 - b.dosed.iloc[0]
    assert_close(outcome_of(fit(a, b)).model, outcome_of(fit(a, b[1:], out="without")).model)
    assert "left out 1 of 100 rows" in log.text


def test_what_was_decided_is_logged_and_stored(fit, log, tmp_path):
    table = pd.read_csv(CASES / "base_gaps.csv").assign(event=np.arange(300) % 3)
    outcome_of(fit(table[:200], table[200:], missing="drop"))
    dropped = int(table[:200].bmi.isna().sum())
    stored = json.loads((tmp_path / "out/a/settings.json").read_text())
    expected = {"problem": "logistic", "l2": 1e-4, "classes": [0, 1, 2], "rows_dropped": dropped}
    assert stored.items() >= (expected | {"rows_used": 200 - dropped}).items()
    for line in (f"{dropped} dropped", "logistic, with an L2 penalty of 0.0001", "3 classes: 0, 1"):
        assert line in log.text


def messy_shares(seed):
    """Tables for three sites, and what must never be sent: identifiers, numbers and rare levels."""
    rng, tables, secrets = np.random.default_rng(seed), [], set()
    classes = [["no", "yes"], [0, 1], ["mild", "moderate", "severe"], None][rng.integers(4)]

    def chance(p):
        return rng.random() < p

    for site in range(3):
        n = 3 if chance(0.03) else int(rng.choice([30, 60, 120]))
        dose, ward = rng.normal(50, 9, n).round(4), rng.choice(["East", "West", "North"], n)
        risk = (dose - 50) / 9 + (ward == "East") + rng.logistic(size=n)
        y = (20 + risk).round(4)
        if classes:
            y = np.array(classes)[
                (risk.argsort().argsort() * len(classes) // n) * (not chance(0.15))
            ]
        table = pd.DataFrame({"dose": dose, "ward": ward, "smoker": rng.choice(["yes", "no"], n)})
        table = table.assign(name=[f"Person {site}-{i // 2}" for i in range(n)], y=y).astype(str)
        table["record_id"] = (700_000 + 1000 * site + np.arange(n)).astype(str)
        secrets |= {*table.dose, *table.name, *table.record_id, *([] if classes else table.y)}
        if chance(0.4):
            table[["ward", "y"]] = table[["ward", "y"]].map(str.upper)
        if chance(0.3):
            table["smoker"] = (table.smoker == "yes").astype(int).astype(str)
        for column, mark, share in [("dose", rng.choice(["", "NA", "."]), 0.1), ("y", "", 0.03)]:
            table.loc[rng.random(n) < share * chance(0.5), column] = mark
        faults = [("ward", f"Rare{site}", 0.3), ("dose", "high", 0.04), ("dose", "9999", 0.03)]
        for column, cell, p in faults:
            if chance(p):
                table.loc[0, column] = cell
        if chance(0.06):
            table["dose"] = rng.choice([".", "not measured"])
        tables.append(table[list(rng.permutation(table.columns))])
    return tables, {*(s for s in secrets if len(s) > 5), "Rare0", "Rare1", "Rare2"}


def rehearsal(tables, folder):
    """What `run --min-cell 5` reads, with scikit-learn's weights; or else its refusal."""
    folder.mkdir()
    for table, name in zip(tables, "abc", strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    try:
        data = load(str(folder), Columns("y", min_cell=5))
    except Refusal as refusal:
        return refusal.public.replace(".csv", "")
    if data.is_quantity:
        peer = np.linalg.lstsq(data.features - data.features.mean(axis=0), data.labels, 1e-10)[0]
        return data.feature_names, None, peer
    scale = preprocessing.StandardScaler().fit(data.features).scale_
    options = {"C": 1e4 / len(data.labels), "solver": "newton-cholesky", "tol": 1e-13}
    peer = linear_model.LogisticRegression(**options).fit(data.features / scale, data.labels)
    return data.feature_names, peer.classes_.tolist(), (peer.coef_ / scale).T.ravel()


def assert_alike(expected, description, weights):
    assert (tuple(description["features"]), description.get("classes")) == expected[:2]
    assert np.linalg.norm(weights - expected[2]) < 1e-5 * np.linalg.norm(expected[2])


@pytest.mark.parametrize("seeds", few_and_many(range(12), range(12, 100)))
def test_sites_give_the_model_of_run_or_its_refusal_and_send_no_secret(seeds, in_memory, tmp_path):
    refused = 0
    for seed in seeds:
        tables, secrets = messy_shares(seed)
        expected = rehearsal(tables, folder := tmp_path / f"tables{seed}")
        sites = in_memory(*sorted(folder.iterdir()), target="y", out=f"out{seed}")
        sent = text_of(sites).casefold()
        # A random token may have an identifier's digits in it by chance.
        found = (re.escape(secret.casefold()) for secret in secrets if secret.casefold() in sent)
        assert [own for own in found if re.search(rf"(?<![0-9a-f]){own}(?![0-9a-f])", sent)] == []
        doses = pd.to_numeric(pd.concat(tables).dose, errors="coerce").dropna()
        bodies = [
            np.frombuffer(body) for _, h, body in sites.sent if b"pool" in h and not len(body) % 8
        ]
        assert not np.isin(doses[doses % 0.5 > 0], np.concatenate(bodies)).any()
        if isinstance(expected, str):
            refused += 1
            assert refusal_of(sites) == expected, seed
            continue
        outcome = outcome_of(sites)
        assert_alike(expected, outcome.description, outcome.model[: len(expected[2])])
        rare = [(table.ward.str[:4] == "Rare").to_numpy() for table in tables]
        if np.concatenate(rare).any():  # With other numbers in those rows, nothing changes.
            for table, rows, path in zip(tables, rare, sorted(folder.iterdir()), strict=True):
                numeric = rows & table.dose.str.fullmatch(r"\d\d\.\d+")
                table.assign(dose=table.dose.mask(numeric, "51.5")).to_csv(path, index=False)
            again = in_memory(*sorted(folder.iterdir()), target="y", out=f"again{seed}")
            assert_close(outcome_of(again).model, outcome.model, 1e-5)
    assert 0 < refused < len(seeds) * 0.6


@pytest.mark.one_in(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_so_do_real_processes_and_the_command_run(seed, network, start, cli, tmp_path):
    expected, kits = rehearsal(messy_shares(seed)[0], tmp_path / "tables"), network("abc")
    processes = [
        start("site", kits / name, "--data", f"tables/{name}.csv", "--target", "y", cwd=tmp_path)
        for name in "abc"
    ]
    flags = ["--target", "y", "--min-cell", 5, "--algorithm", "lead", "--out", tmp_path / "run"]
    ends = [*map(finish, processes), cli("run", "--data", tmp_path / "tables", *flags)]
    assert {status for status, _, _ in ends} == {2 if isinstance(expected, str) else 0}
    if isinstance(expected, str):
        assert any(expected in log for _, _, log in ends[:3])
        return
    for folder in ("run", "results/site-a", "results/site-b", "results/site-c"):
        model = lead_jax.load_model(tmp_path / folder / "model-lead.npz")
        assert_alike(expected, model.description, model.params["weights"].ravel())
