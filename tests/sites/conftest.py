import contextlib

import pytest

from lead_jax._app.cli import main
from lead_jax._app.cli.demo import loopback_addresses


@pytest.fixture
def network(tmp_path):
    """Makes kits on loopback. A name in capitals is a site with no address."""

    def create(names, folder="kits"):
        pairs = zip(names, loopback_addresses(len(names)), strict=True)
        sites = [f"{name}={address}" if name.islower() else f"{name}=" for name, address in pairs]
        with contextlib.redirect_stdout(None):
            assert main(["network", "create", str(tmp_path / folder), *sites]) == 0
        return tmp_path / folder

    return create
