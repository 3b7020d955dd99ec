"""A row in a real PostgreSQL and a cache entry commit, roll back and recover together."""

import os
import runpy
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psycopg
import pytest
import transaction

import tandemcache
from tandemcache import datamanager
from tests.support.waiting import wait_until

pytestmark = pytest.mark.postgres

EXAMPLE = Path(__file__).parents[2] / "examples" / "postgres_two_phase.py"
example = runpy.run_path(str(EXAMPLE))


@pytest.fixture(scope="module")
def database_url():
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=""
    )
    assert found, "PostgreSQL's server programs are needed: apt-get install postgresql"
    programs = Path(found).resolve().parent
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    with tempfile.TemporaryDirectory(prefix="postgres-") as folder:
        if user:
            shutil.chown(folder, user)
        options = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL}
        subprocess.run(
            [programs / "initdb", "-N", "-Atrust", "-Utest", "data"], check=True, **options
        )
        settings = ["max_prepared_transactions=10", "listen_addresses=", "fsync=off"]
        command = [programs / "postgres", "-Ddata", "-k", folder, *(f"--{s}" for s in settings)]
        with subprocess.Popen(command, **options) as server:
            try:
                url = f"host={folder} user=test dbname=postgres"
                connection = wait_until(
                    lambda: psycopg.connect(url), 60, ignoring=psycopg.OperationalError
                )
                with connection:
                    connection.execute(example["SCHEMA"])
                yield url
            finally:
                server.send_signal(signal.SIGINT)


@pytest.fixture
def database(database_url):
    with psycopg.connect(database_url) as connection:
        yield connection


@pytest.fixture
def client(cluster, connect):
    return connect(cluster.urls("west"))


@pytest.fixture
def state(database, client, cache_name):
    """Returns the row, the entry, and how many transactions are prepared in each."""

    def state():
        row = database.execute("SELECT max(plan) FROM plans WHERE name = %s", [cache_name])
        plan = row.fetchone()[0]
        database.rollback()
        prepared = [xid for xid in client.recover() if str(xid).startswith("plans-")]
        return (
            plan,
            client.cache("plans").get(cache_name),
            len(database.tpc_recover()),
            len(prepared),
        )

    example["set_plan"](database, client, cache_name, "old")
    assert state() == ("old", "old", 0, 0)
    return state


@pytest.mark.parametrize(
    ("cause", "error"),
    [
        ("application", ZeroDivisionError),
        ("cache", tandemcache.Conflict),
        ("database", psycopg.errors.UniqueViolation),
    ],
)
def test_both_roll_back_whoever_objects(database, client, state, cache_name, cause, error):
    xid = f"plans-{cache_name}"
    with pytest.raises(error), transaction.manager as current:
        current.join(example["Database"](database, xid, None))
        database.execute("UPDATE plans SET plan = 'new' WHERE name = %s", [cache_name])
        plans = datamanager.join(client, xid=xid).cache("plans")
        plans.set(cache_name, plans.get(cache_name).replace("old", "new"))
        if cause == "application":
            raise ZeroDivisionError
        if cause == "cache":
            client.cache("plans").set(cache_name, "old")
        else:  # a constraint that is checked only by the database's vote
            database.execute("CREATE TABLE twins (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
            database.execute("INSERT INTO twins VALUES (1), (1)")
    assert state() == ("old", "old", 0, 0)


@pytest.mark.parametrize(
    ("step", "left", "outcome"),
    [
        ("database-prepare", ("old", "old", 1, 0), "old"),
        ("prepare", ("old", "old", 1, 1), "new"),
        ("database-commit", ("new", "old", 0, 1), "new"),
    ],
)
def test_the_example_recovers_both_after_it_is_killed(
    database_url, cluster, state, cache_name, step, left, outcome
):
    def run(*arguments):
        environment = {**os.environ, "DATABASE_URL": database_url, "TANDEMCACHE_URL": cluster.url}
        command = [sys.executable, EXAMPLE, *arguments]
        return subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)

    assert run("set", cache_name, "new", "--die-after", step).returncode == -signal.SIGKILL
    assert state() == left
    assert run("recover").returncode == 0
    assert state() == (outcome, outcome, 0, 0)
    assert run("show", cache_name).stdout == f"database: {outcome}, cache: {outcome}\n"
