"""The optimum on one's own data, against scikit-learn, scipy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn import datasets, linear_model

import lead_jax
from lead_jax._app.jobs.job import prepare
from lead_jax._app.jobs.reading import Reader
from lead_jax._app.jobs.spec import Spec
from lead_jax._app.studies.optima import Optima

pytestmark = pytest.mark.usefixtures("no_figures")

# Each table, and a learning rate that suits it.
TABLES = {
    "cancer": (datasets.load_breast_cancer, 0.3),
    "diabetes": (datasets.load_diabetes, 0.1),
    "wine": (datasets.load_wine, 0.3),
}
L2 = 0.1


def saved(name, folder):
    x, y = TABLES[name][0](return_X_y=True)
    x = (x - x.mean(0)) / x.std(0)
    y = (y - y.mean()) / y.std() if name == "diabetes" else y
    np.savez(folder / "d.npz", x=x, y=y)
    return x, y


def independent_optimum(name, x, y, l1):
    """f*, from coordinate descent for least squares, and from L-BFGS-B on w⁺ - w⁻ for classes."""
    if name == "diabetes":
        fit = linear_model.Ridge(L2 * len(y))
        if l1:
            fit = linear_model.ElasticNet(l1 + L2, l1_ratio=l1 / (l1 + L2), tol=1e-14)
        w = fit.fit(x, y).coef_
        return np.mean((fit.predict(x) - y) ** 2) / 2 + L2 / 2 * w @ w + l1 * abs(w).sum()
    outputs = 1 if name == "cancer" else 3
    size = x.shape[1] * outputs

    def objective(v):
        w = (v[:size] - v[size : 2 * size]).reshape(-1, outputs)
        scores = x @ w + v[2 * size :]
        scores = np.c_[0 * scores, scores] if outputs == 1 else scores
        slopes = (special.softmax(scores, 1) - np.eye(y.max() + 1)[y])[:, -outputs:] / len(y)
        loss = -special.log_softmax(scores, 1)[np.arange(len(y)), y].mean()
        gradient = (x.T @ slopes + L2 * w).ravel()
        value = loss + L2 / 2 * (w**2).sum() + l1 * v[: 2 * size].sum()
        return value, np.r_[l1 + gradient, l1 - gradient, slopes.sum(0)]

    bounds = [(0, None)] * 2 * size + [(None, None)] * outputs
    start, tight = np.zeros(len(bounds)), {"ftol": 0, "gtol": 1e-12}
    return optimize.minimize(objective, start, jac=True, bounds=bounds, options=tight).fun


def optimum_of(**settings):
    return Optima().of(prepare(Spec(**settings), Reader()))


@pytest.mark.one_in(quick=5)
@pytest.mark.parametrize("l1", [0.0, 0.02])
@pytest.mark.parametrize("name", TABLES)
def test_the_least_value_is_an_independent_solvers(name, l1, tmp_path, x64):
    x, y = saved(name, tmp_path)
    found = optimum_of(data=str(tmp_path / "d.npz"), l1=l1, l2=L2)
    assert found.value == pytest.approx(independent_optimum(name, x, y, l1), abs=1e-12)
    assert found.certificate["optimum_within"] <= 1e-10
    assert (found.model["weights"] == 0).any() == bool(l1)


@pytest.mark.slow
@pytest.mark.one_in(slow=5)
@pytest.mark.parametrize("l1", [0.0, 0.02])
@pytest.mark.parametrize("name", TABLES)
def test_leads_gap_falls_on_a_line_where_chocos_stalls(name, l1, tmp_path):
    x, y = saved(name, tmp_path)
    run = {"data": str(tmp_path / "d.npz"), "l1": l1, "l2": L2, "learning_rate": TABLES[name][1]}
    study = {"run": run | {"steps": 1200}, "methods": {"lead": {}, "choco_sgd": {"gamma": 0.5}}}
    table = lead_jax.study(study, tmp_path / "out")
    least = independent_optimum(name, x, y, l1)
    np.testing.assert_allclose(table["optimal_loss"], least, atol=1e-9, rtol=0)
    assert table["distance"][0] < 1e-6 < 1e-2 < table["distance"][1]
    curves = pd.read_csv(tmp_path / "out/curves.csv").set_index("step")
    lead, choco = (curves[curves.algorithm == method]["gap"] for method in study["methods"])
    falling = np.log(lead[(lead < 1e-5) & (lead > 1e-14)])
    assert np.corrcoef(falling.index, falling)[0, 1] < -0.99
    assert choco[1100:].mean() > max(0.5 * choco[500:600].mean(), 1e-5)


@pytest.mark.slow
def test_the_default_rate_on_a_table_reaches_the_same_optimum(tmp_path):
    """A preconditioner shifts all of a softmax's biases, which is no distance."""
    saved("wine", tmp_path)
    run = {"data": str(tmp_path / "d.npz"), "l2": L2, "weight_decay": [0.0, 0.01]}
    table = lead_jax.study({"compare": "weight_decay", "run": run, "methods": {"lead": {}}})
    assert (table["distance"] < 1e-5).all()
    assert (table["gap"] < 1e-11).all()
    assert table["optimal_loss"][1] > table["optimal_loss"][0] + 1e-3


@pytest.mark.slow
def test_where_many_models_or_none_are_optimal_there_is_no_distance(tmp_path, x64, capsys):
    x, noise = np.random.default_rng(0).normal(size=(2, 80))
    np.savez(tmp_path / "twins.npz", x=np.c_[x, 2 * x], y=x + noise)
    found = optimum_of(data=str(tmp_path / "twins.npz"))
    assert found.model is None
    assert found.value == pytest.approx(np.polyfit(x, x + noise, 1, full=True)[1][0] / 160)
    np.savez(tmp_path / "apart.npz", x=np.c_[x, noise], y=1 * (x > 0))
    assert optimum_of(data=str(tmp_path / "apart.npz"), l2=0.0) is None
    assert "Try l2" in capsys.readouterr().err


@pytest.mark.slow
def test_weight_decay_moves_the_optimum_of_the_papers_regression(x64):
    job = prepare(Spec(agents=2, weight_decay=0.3), Reader())
    a, b = map(np.concatenate, zip(*map(job.problem.shares.load, range(2)), strict=True))
    expected = np.linalg.solve(a.T @ a + 0.5 * np.eye(200), a.T @ b)
    np.testing.assert_allclose(Optima().of(job).model, expected, atol=1e-9)


PROBLEM = """
import jax.numpy as jnp, numpy as np
init = lambda key, features, classes: jnp.ones(features.shape[-1])
loss = lambda w, batch: jnp.square(w - batch[0]).sum(axis=1).mean()
"""


@pytest.mark.slow
def test_a_problems_file_supplies_its_optimum(tmp_path, capsys):
    x = 3 + np.random.default_rng(0).normal(size=(50, 2))
    np.savez(tmp_path / "d.npz", x=x, y=x[:, 0])

    def study(optimum):
        (tmp_path / "p.py").write_text(PROBLEM + optimum)
        run = {"data": str(tmp_path / "d.npz"), "problem": str(tmp_path / "p.py"), "steps": 300}
        methods = {"nids": {"batch_size": "full"}}
        return lead_jax.study({"target_of": "gap", "run": run, "methods": methods}).iloc[0]

    row = study("optimum = lambda features, labels: features.mean(0)")
    assert row["optimal_loss"] == pytest.approx(x.var(0).sum())
    assert max(row["gap"], row["distance"], row["gradient_norm"]) < 1e-9
    assert row["optimum_gradient_norm"] < 1e-12
    study("optimum = lambda features, labels: np.median(features, 0)")
    assert "that is no optimum" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"Define optimum\(features, labels\)"):
        study("")
