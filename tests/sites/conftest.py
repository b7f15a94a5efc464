import pytest

from lead_jax._app.cli.demo import loopback_addresses


@pytest.fixture
def network(cli, tmp_path):
    """Makes kits on loopback. A name in capitals is a site with no address."""

    def create(names, folder="kits"):
        pairs = zip(names, loopback_addresses(len(names)), strict=True)
        sites = [f"{name}={address}" if name.islower() else f"{name}=" for name, address in pairs]
        assert cli("network", "create", tmp_path / folder, *sites)[0] == 0
        return tmp_path / folder

    return create
