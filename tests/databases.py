"""Loads a frame into DuckDB, SQLite or a PostgreSQL server of the tests' own, and runs a query."""

import io
import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import duckdb
import polars as pl

DIALECTS = ["duckdb", "postgres", "sqlite"]
TYPES = {
    pl.Int64: "BIGINT",
    pl.Float64: "DOUBLE PRECISION",
    pl.Float32: "REAL",
    pl.String: "TEXT",
    pl.Boolean: "BOOLEAN",
    pl.Date: "DATE",
}


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


@contextmanager
def postgres_server():
    """Yield a function that runs SQL on a new server, which listens only on its own socket."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    programs = Path(shutil.which("initdb") or debian[-1]).resolve().parent
    # PostgreSQL refuses to run as root.
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    clean = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, **user)

        def call(program, *arguments, **options):
            command = [programs / program, *arguments]
            done = subprocess.run(command, cwd=folder, env=clean, capture_output=True, **options)
            assert done.returncode == 0, done.stderr.decode()
            return done.stdout

        def run(sql):
            place = "-h", folder, "-U", "test", "-d", "postgres"
            return call("psql", "-Xq", "--csv", "-v", "ON_ERROR_STOP=1", *place, input=sql.encode())

        call("initdb", "-D", "data", "-U", "test", "-E", "UTF8", "--no-locale", "-N", **user)
        settings = f"-k {folder} -c listen_addresses= -c fsync=off"
        call("pg_ctl", "start", "-D", "data", "-l", "log", "-o", settings, **user)
        try:
            yield run
        finally:
            call("pg_ctl", "stop", "-D", "data", "-m", "immediate", **user)


def query(dialect, rows, table, sql, postgres):
    """The query's rows."""
    columns = ", ".join(f"{quoted(n)} {TYPES[kind]}" for n, kind in rows.schema.items())
    create = f"CREATE TEMPORARY TABLE {quoted(table)} ({columns})"
    if dialect == "postgres":
        data = rows.write_csv(include_header=False, quote_style="non_numeric")
        found = postgres(f"{create};\nCOPY {quoted(table)} FROM STDIN CSV;\n{data}\\.\n{sql};")
        frame = pl.read_csv(io.BytesIO(found), infer_schema_length=None)
        return frame.rename(lambda name: name.replace('""', '"'))
    if dialect == "duckdb":
        database = duckdb.connect(config={"threads": 1})
        database.from_arrow(rows.to_arrow()).create_view("given")
        database.execute(f"{create}; INSERT INTO {quoted(table)} FROM given")
        return pl.DataFrame(database.sql(sql))
    database = sqlite3.connect(":memory:")
    database.execute(create)
    values = pl.DataFrame(
        [c.cast(str) if c.dtype in (pl.Date, pl.Float32) else c for c in rows]
    ).rows()
    database.executemany(
        f"INSERT INTO {quoted(table)} VALUES ({','.join('?' * rows.width)})", values
    )
    found = database.execute(sql)
    names = [column[0] for column in found.description]
    return pl.DataFrame(found.fetchall(), names, orient="row", infer_schema_length=None)
