"""A stored run belongs to the code and the files that it ran with."""

import itertools
import random
import sys

import numpy as np
import pytest

import lead_jax
from lead_jax._app.jobs import recipes
from lead_jax._app.studies.groups import Group
from lead_jax._app.studies.store import Run, Store
from lead_jax._problems import user_code

pytestmark = pytest.mark.usefixtures("no_figures")

METHOD = """
import json, os, pathlib, lead_jax
from settings import FACTOR

HERE = pathlib.Path(__file__).parent
EARLY = json.loads((HERE / "early.json").read_text())

def method(learning_rate, topology, seed=0):
    import later
    late = json.loads((HERE / "late.json").read_text())
    rate = {} * FACTOR * EARLY * late * later.FACTOR * float(os.environ.get("FACTOR", 1))
    return lead_jax.nids(rate * learning_rate, topology, seed=seed)
"""
FILES = {
    "method.py": METHOD,
    "settings.py": "FACTOR = {}",
    "later.py": "FACTOR = {}",
    "early.json": "{}",
    "late.json": "{}",
}
TOPOLOGIES = ["ring", "star"]


class Killed(BaseException):
    pass


@pytest.fixture
def variants(tmp_path, monkeypatch):
    """Two folders with the same files. A run's distance is its method's rate, and costs nothing."""

    def edit(variant, name, factor):
        (tmp_path / variant).mkdir(exist_ok=True)
        (tmp_path / variant / name).write_text(FILES[name].format(factor))

    def run(self, cells, seed, reached):
        ran.append(self.cells[0].method)
        curves = ("gradients", "bytes_sent", "busiest_agent_bytes", "step", "exchanges", "distance")
        rate = self._make()._settings.hyper["learning_rate"]
        row = {"status": "ok", "dtype": "float64", "distance": rate, "bytes_sent": 1}
        return [Run(row, dict.fromkeys(curves, np.array([1, rate])))]

    def study(out="out", **options):
        methods = {name: {"algorithm": f"{name}/method.py:method"} for name in ("old", "new")}
        settings = {"steps": 1, "agents": 3, "learning_rate": 1.0, "topology": TOPOLOGIES}
        plan = {"compare": "topology", "run": settings, "methods": methods}
        return lead_jax.study(plan, out, jobs=1, **options)["distance"].tolist()

    for variant, name in itertools.product(("old", "new"), FILES):
        edit(variant, name, 1)
    ran = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Group, "run", run)
    monkeypatch.setattr("lead_jax._training.cells.most_at_once", lambda *_: 1)
    monkeypatch.setattr("lead_jax._app.studies.groups.exchanges", lambda *_: float)
    return edit, study, ran


@pytest.mark.one_in(quick=3)
@pytest.mark.parametrize("name", FILES)
def test_each_variant_has_its_own_files_and_an_edit_runs_it_again(name, variants):
    edit, study, ran = variants
    assert study() == [1, 1, 1, 1]
    edit("new", name, 3)
    assert study() == study() == [1, 3, 1, 3]
    assert ran == ["old", "old", "new", "new", "new", "new"]
    assert not {"settings", "later"} & sys.modules.keys()


@pytest.mark.one_in(quick=6, slow=5)
@pytest.mark.parametrize("seed", range(6))
def test_after_any_edits_and_kills_a_folder_gives_what_a_fresh_one_would(
    seed, variants, monkeypatch
):
    (edit, study, _), rng, put = variants, random.Random(seed), Store.put
    factors = {variant: dict.fromkeys(FILES, 1) for variant in ("old", "new")}

    def edit_something():
        variant, name = rng.choice(list(factors)), rng.choice(list(FILES))
        factors[variant][name] = rng.choice([1, 2, 3])
        edit(variant, name, factors[variant][name])

    def expected():
        return [np.prod(list(own.values())) for own in factors.values()] * len(TOPOLOGIES)

    def put_and_meddle(*arguments):
        put(*arguments)
        if rng.random() < 0.6:
            edit_something()
        if rng.random() < 0.2:
            raise Killed

    for _ in range(8):
        edit_something()
        at_the_start = expected()
        with monkeypatch.context() as patch:
            patch.setattr(Store, "put", put_and_meddle)
            try:
                outcome = study()
            except (Killed, ValueError) as error:
                outcome = repr(error)
        assert outcome in (at_the_start, "Killed()") or "would mix two versions" in outcome
        if rng.random() < 0.6:
            assert study() == expected()
    assert study() == study("fresh") == expected()


def test_again_runs_one_method_anew(variants, monkeypatch):
    _, study, ran = variants
    study()
    monkeypatch.setenv("FACTOR", "5")  # No study can see this.
    assert study(again="new") == study() == [1, 5, 1, 5]
    assert ran[4:] == ["new", "new"]
    with pytest.raises(ValueError, match="Did you mean 'new'"):
        study(again=["neww"])


def test_a_helper_that_the_caller_imported_is_neither_used_nor_replaced(tmp_path, monkeypatch):
    for folder, value in (("notebook", 1), ("variant/lib/package", 2)):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "its_helper.py").write_text(f"VALUE = {value}")
    (tmp_path / "variant/its_helper.py").write_text("from package.its_helper import VALUE")
    (tmp_path / "variant/m.py").write_text(
        "import sys\nsys.path.insert(0, __file__[:-4] + 'lib')\nfrom its_helper import VALUE"
    )
    monkeypatch.syspath_prepend(tmp_path / "notebook")
    theirs, path = __import__("its_helper"), list(sys.path)
    assert user_code.named(f"{tmp_path}/variant/m.py:VALUE") == 2
    assert (sys.modules.pop("its_helper"), sys.path) == (theirs, path)
    (tmp_path / "variant/lib/package/its_helper.py").write_text("VALUE = 3")
    assert user_code.named(f"{tmp_path}/variant/m.py:VALUE") == 3


WRAPPERS = """
import lead_jax

def same(learning_rate, topology, **kwargs):
    return lead_jax.lead(learning_rate, topology, **kwargs)

def uncompressed(learning_rate, topology, **kwargs):
    return lead_jax.dgd(learning_rate, topology, **kwargs)

def swallows(learning_rate, topology, **kwargs):
    return lead_jax.lead(learning_rate, topology)

def unseeded(learning_rate, topology, compressor=None):
    return lead_jax.lead(learning_rate, topology, compressor)
"""


@pytest.mark.parametrize(
    ("function", "lost"),
    [
        ("same", []),
        ("uncompressed", ["bits", "gamma"]),
        ("swallows", ["bits", "gamma", "seed"]),
        ("unseeded", ["seed"]),
    ],
)
def test_a_setting_reaches_a_wrapper_or_is_named(function, lost, tmp_path):
    (tmp_path / "w.py").write_text(WRAPPERS)
    recipe = recipes.Recipe(compressor=lead_jax.compression.quantize(8), gamma=0.7, seed=5)
    given = f"{tmp_path}/w.py:{function}", lead_jax.topology.ring(4), recipe
    said = " ".join(recipes.remarks(*given, ["bits", "gamma", "steps"]))
    assert [name for name in ("bits", "gamma", "seed", "steps") if name in said] == lost
    if not lost:
        settings = recipes.make_optimizer(*given)._settings
        assert settings.method.compressor == recipe.compressor
        assert (settings.seed, settings.hyper["gamma"]) == (5, 0.7)


@pytest.mark.slow
def test_a_wrapper_with_keywords_is_its_method(cli, tmp_path):
    (tmp_path / "w.py").write_text(WRAPPERS)
    (tmp_path / "s.toml").write_text(
        "seeds = 2\n[run]\nsteps = 20\nbits = 8\n[methods]\nlead = {}\nnids = {}\n"
        'same = {algorithm = "w.py:same"}'
    )
    said = cli("study", tmp_path / "s.toml", "--out", tmp_path / "out")[2]
    assert "bits does not apply to nids." in said
    runs = lead_jax.study(tmp_path / "s.toml", tmp_path / "out", every_run=True)
    lead, same = (runs[runs.algorithm == n][["distance", "bytes_sent"]] for n in ("lead", "same"))
    np.testing.assert_array_equal(lead, same)


def test_a_python_file_that_is_run_by_its_path_counts_too(tmp_path):
    (tmp_path / "m.py").write_text(
        "import runpy\nVALUE = runpy.run_path(__file__[:-4] + 'c.py')['V']"
    )
    for value in (1, 2):
        (tmp_path / "c.py").write_text(f"V = {value}")
        assert user_code.named(f"{tmp_path}/m.py:VALUE") == value
