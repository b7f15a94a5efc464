from tests.sites.conftest import network  # noqa: F401
