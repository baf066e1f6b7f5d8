import pytest

from harness.servers import vipfast_server

pytest.importorskip("uvicorn")


@pytest.fixture(scope="session")
def city(compact_file):
    """The fitted `compact`, served with the default limits."""
    with vipfast_server(compact_file, "--name", "city") as server:
        yield server
        assert "Traceback" not in server.log()
