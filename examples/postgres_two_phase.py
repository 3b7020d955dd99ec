"""Change a row in PostgreSQL and its cache entry together, and recover both after a crash.

    pip install 'tandemcache[transaction]' 'psycopg[binary]'
    export DATABASE_URL=postgresql://localhost/shop     # with max_prepared_transactions > 0

    python postgres_two_phase.py set ada pro
    python postgres_two_phase.py set ada free --die-after prepare
    python postgres_two_phase.py recover
    python postgres_two_phase.py show ada

Both sides prepare under one XID, the database first, and then commit, the database first. The
database's transaction also records the XID, so that recovery can tell whether it committed.
"""

import argparse
import os
import signal
import uuid
from typing import Any

import psycopg
import transaction
from psycopg import sql

import tandemcache
from tandemcache import datamanager

PREFIX = "plans-"  # recovery leaves other applications' transactions alone
TIMEOUT = 3600  # recovery must run before this, when the cache rolls back by itself

SCHEMA = """
CREATE TABLE IF NOT EXISTS plans (name text PRIMARY KEY, plan text NOT NULL);
CREATE TABLE IF NOT EXISTS commits (xid text PRIMARY KEY, at timestamptz DEFAULT now());
"""


class Database:
    """A data manager for a psycopg connection. With SQLAlchemy, zope.sqlalchemy is one."""

    def __init__(self, connection: psycopg.Connection[Any], xid: str, die_after: str | None):
        self.connection = connection
        self.die_after = die_after
        self.xid = xid
        self.prepared = self.ended = False
        connection.execute("INSERT INTO commits (xid) VALUES (%s)", [xid])

    def sortKey(self) -> str:
        return "postgresql"  # before "tandemcache"

    def tpc_begin(self, current: Any) -> None:
        pass

    def commit(self, current: Any) -> None:
        pass

    def tpc_vote(self, current: Any) -> None:
        self.connection.execute(sql.SQL("PREPARE TRANSACTION {}").format(self.xid))
        self.prepared = True
        self.reach("database-prepare")

    def tpc_finish(self, current: Any) -> None:
        self.reach("prepare")
        self.ended = True  # from here on it is never rolled back
        self.connection.tpc_commit(self.xid)
        self.reach("database-commit")

    def abort(self, current: Any) -> None:
        if self.ended:  # the manager may abort more than once
            return
        self.ended = True
        self.connection.rollback()
        if self.prepared:
            self.connection.tpc_rollback(self.xid)

    tpc_abort = abort

    def reach(self, step: str) -> None:
        if step == self.die_after:
            os.kill(os.getpid(), signal.SIGKILL)


def set_plan(
    connection: psycopg.Connection[Any],
    client: tandemcache.Client,
    name: str,
    plan: str,
    die_after: str | None = None,
) -> None:
    xid = f"{PREFIX}{uuid.uuid4()}"
    with transaction.manager as current:
        current.join(Database(connection, xid, die_after))
        connection.execute(
            "INSERT INTO plans VALUES (%s, %s) ON CONFLICT (name) DO UPDATE SET plan = %s",
            [name, plan, plan],
        )
        datamanager.join(client, xid=xid, timeout=TIMEOUT).cache("plans").set(name, plan)


def recover(connection: psycopg.Connection[Any], client: tandemcache.Client) -> None:
    """Finish what a dead application left. Run it while no instance of it is committing."""
    in_database = {str(xid) for xid in connection.tpc_recover()}
    in_cache = {str(xid) for xid in client.recover()}
    for xid in sorted(x for x in in_database | in_cache if x.startswith(PREFIX)):
        if xid in in_database:
            commit = xid in in_cache  # both have voted yes
            (connection.tpc_commit if commit else connection.tpc_rollback)(xid)
        else:
            row = connection.execute("SELECT 1 FROM commits WHERE xid = %s", [xid]).fetchone()
            connection.rollback()
            commit = row is not None
        if xid in in_cache:
            (client.commit if commit else client.rollback)(xid)
        print(xid, "committed" if commit else "rolled back")


def show(connection: psycopg.Connection[Any], client: tandemcache.Client, name: str) -> None:
    row = connection.execute("SELECT plan FROM plans WHERE name = %s", [name]).fetchone()
    print(f"database: {row[0] if row else None}, cache: {client.cache('plans').get(name)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("set")
    command.add_argument("name")
    command.add_argument("plan")
    command.add_argument("--die-after", choices=["database-prepare", "prepare", "database-commit"])
    command.set_defaults(run=set_plan)
    commands.add_parser("recover").set_defaults(run=recover)
    command = commands.add_parser("show")
    command.add_argument("name")
    command.set_defaults(run=show)
    arguments = vars(parser.parse_args())

    database_url = os.environ.get("DATABASE_URL", "")
    with psycopg.connect(database_url) as connection, tandemcache.connect() as client:
        connection.execute(SCHEMA)
        connection.commit()
        arguments.pop("run")(connection, client, **arguments)


if __name__ == "__main__":
    main()
