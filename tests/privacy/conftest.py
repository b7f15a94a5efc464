import pytest

from tests.sites.conftest import jobs, loops, network  # noqa: F401


@pytest.fixture(autouse=True)
def _in_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
