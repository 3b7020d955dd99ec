import pytest
from click.testing import CliRunner

from tandemcache_cli.main import main
from tandemcache_cli.processes import Ports


@pytest.fixture
def cli():
    """Runs a command and checks its exit code, and that a failure is told in one safe line."""

    def run(*args, code=0, **options):
        args = [str(arg) for arg in args]
        result = CliRunner().invoke(
            main, args, prog_name="tandemcache", catch_exceptions=False, color=True, **options
        )
        assert result.exit_code == code, result.output
        if code:
            assert result.stderr.startswith("Error: ")
            assert result.stderr.removesuffix("\n").isprintable(), result.stderr
        return result

    return run


@pytest.fixture
def cache(cluster, connect, cache_name, monkeypatch):
    """A cache in west, of the cluster whose east the commands reach by default."""
    monkeypatch.setenv("TANDEMCACHE_URL", cluster["east-0"].url)
    return connect(cluster["west-0"].url).cache(cache_name)


@pytest.fixture
def dead_url():
    ports = Ports()
    yield f"http://127.0.0.1:{ports.reserve()}"
    ports.close()
