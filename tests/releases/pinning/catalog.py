"""Reads the server's database, and never writes a row of it."""

import json
import os
import sqlite3
import subprocess
import uuid
from contextlib import closing
from typing import Any
from urllib.parse import urlsplit

from .release import require
from .server import Json, Server

WORK = {
    *("erase", "erase_segments", "withdraw", "webhook", "deposit", "release"),
    *("sip_send", "sip_request", "sip_reports", "sip_notices", "sip_release"),
}
RELEASE_NOTICES = {"intent", "extension_request", "extension_response", "stopped", "response"}
RELEASE_STAGES = {"warning", "warned", "extension_requested", "extended"}
DEPOSIT_STATES = {"queued", "deposited", "fetched", "failed"}
MAY_BE_EMPTY = {
    # Its rows name uploads that are open in one bucket, and mean nothing in another.
    "multiparts",
    # A node is listed only while it runs.
    "nodes",
}


def psql(url: str, sql: str) -> list[str]:
    return subprocess.check_output(["psql", "-XAtqc", sql, url], text=True).splitlines()


class Catalog:
    def __init__(self, server: Server, on_postgres: bool) -> None:
        self.file, self.url = server.folder / "data/catalog.sqlite", None
        if on_postgres:
            cluster, name = os.environ["TEST_DATABASE_URL"], f"pin_{uuid.uuid4().hex}"
            psql(cluster, f"CREATE DATABASE {name}")
            self.url = server.environment["MCDATA_DATABASE_URL"] = urlsplit(cluster)._replace(path=name).geturl()

    def column(self, sql: str) -> list[Any]:
        if self.url:
            return psql(self.url, sql)
        with closing(sqlite3.connect(self.file)) as connection:
            return [row[0] for row in connection.execute(sql)]

    def tasks(self) -> dict[str, Json]:
        """The work of each task, by its id."""
        rows = (row.split(" ", 1) for row in self.column("SELECT id || ' ' || work FROM tasks ORDER BY created_at"))
        return {task: json.loads(work) for task, work in rows}

    def require_every_kind_of_row(self) -> None:
        """A release with a new table cannot be pinned until the story fills it."""
        tables = self.column(
            "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
            if self.url
            else "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'name_trigrams%'"
        )
        for table in set(tables) - MAY_BE_EMPTY:
            require(bool(self.column(f"SELECT 1 FROM {table}")), f"the story leaves no row in {table}")
        tasks = self.tasks().values()
        notices = [work["notice"] for work in tasks if work["kind"] == "sip_release"]
        for what, wanted, found in [
            ("task", WORK, {work["kind"] for work in tasks}),
            ("notice", RELEASE_NOTICES, {each if isinstance(each, str) else next(iter(each)) for each in notices}),
            ("release", RELEASE_STAGES, self.of_distributions("pending_release", "stage")),
            ("deposit", DEPOSIT_STATES, self.of_distributions("deposit", "state")),
        ]:
            require(wanted <= found, f"the story leaves no {what} of {wanted - found}")
        require(bool(self.column("SELECT 1 FROM tasks WHERE place > 1")), "the story leaves no series of tasks")

    def of_distributions(self, column: str, field: str) -> set[str]:
        """The values that one field has in a column of JSON."""
        rows = self.column(f"SELECT {column} FROM distributions WHERE {column} IS NOT NULL")
        return {json.loads(row)[field] for row in rows}

    def dump(self) -> str:
        """Plain SQL, without what only psql or one version of PostgreSQL would take."""
        command = ["pg_dump", "--column-inserts", "--no-owner", "--no-privileges", str(self.url)]
        lines = subprocess.check_output(command, text=True).splitlines()
        return "".join(f"{line}\n" for line in lines if line and not line.startswith(("--", "\\", "SET ")))
