import os

import pytest

from ksteer_server.service import Server, ServerConfig


@pytest.fixture(scope="session", autouse=True)
def _own_environment(tmp_path_factory):
    """Keep the user's configuration out of the tests, and the tests out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("KSTEER_")]:
            if name not in ("KSTEER_DATA", "KSTEER_THREADS"):
                patch.delenv(name)
        patch.setenv("KSTEER_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def shared_server():
    with Server(ServerConfig(port=0, workers=0)) as server:
        yield server
