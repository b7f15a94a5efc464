import collections
import contextlib

import pytest

from lead_jax._app.cli import main
from lead_jax._app.jobs.folder import Folder
from lead_jax._app.jobs.spec import Spec
from lead_jax._federation.private_steps import PrivateSteps
from lead_jax._utils.ports import loopback_addresses
from tests.sites.jobs import NAMES, Jobs
from tests.sites.loops import Loops
from tests.sites.memory import Network


@pytest.fixture
def network(tmp_path):
    """Makes kits on loopback. A name in capitals is a site with no address."""

    def create(names, folder="kits", flags=()):
        pairs = zip(names, loopback_addresses(len(names)), strict=True)
        sites = [f"{name}={address}" if name.islower() else f"{name}=" for name, address in pairs]
        with contextlib.redirect_stdout(None):
            assert main(["network", "create", str(tmp_path / folder), *sites, *flags]) == 0
        return tmp_path / folder

    return create


@pytest.fixture
def in_memory(network, tmp_path):
    """Fits a site on each file, with the flags of `Spec`. Gives their network at the end."""

    def fit(*paths, out="out", **flags):
        names, sites = "abcdefgh"[: len(paths)], Network()
        kits = tmp_path / names if (tmp_path / names).exists() else network(names, names)
        for name, path in zip(names, paths, strict=True):
            sites.start(kits / name, Spec(data=str(path), **flags), tmp_path / out / name)
        sites.run()
        return sites

    return fit


@pytest.fixture
def jobs(network, tmp_path, monkeypatch):
    """Makes `Jobs` of a kind. They draw no figures, which would take most of their time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Folder, "_draw", lambda self, _: (self.path / "curves.png").write_text("."))
    network(NAMES)
    gradients, pay = collections.Counter(), PrivateSteps._pay

    def counted(self):
        pay(self)
        gradients[self._noise._node.kit.name] += 1

    monkeypatch.setattr(PrivateSteps, "_pay", counted)
    return lambda kind: Jobs(kind, gradients)


@pytest.fixture
def loops(network, x64):
    return Loops(network)
