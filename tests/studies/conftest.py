import pytest

from lead_jax._app.studies import figures


@pytest.fixture
def drawn(monkeypatch):
    """A study's figures by name, in place of their files."""
    found = {}
    monkeypatch.setattr(
        figures, "_save", lambda figure, stem, *_: found.update({stem.name: figure})
    )
    return found


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(figures, "write", lambda *_: None)


@pytest.fixture
def cancer(tmp_path):
    """The Wisconsin breast cancer table, standardized, as a file for eight equal shares."""
    import numpy as np
    from sklearn.datasets import load_breast_cancer

    x, y = load_breast_cancer(return_X_y=True)
    np.savez(tmp_path / "d.npz", x=((x - x.mean(0)) / x.std(0))[:568], y=y[:568])
    return str(tmp_path / "d.npz")
