"""What a DuckDB user would write for the (cell, cluster) sums alone."""

import sys

import duckdb

pattern, *keys = sys.argv[1:]
duckdb.execute(
    f"""CREATE TABLE sums AS
        SELECT {", ".join(keys)}, cluster, count(*) AS n, sum(weight), sum(weight * y),
               sum(weight * weight)
        FROM read_parquet(?) GROUP BY ALL""",
    [pattern],
)
print(duckdb.sql("SELECT sum(n) FROM sums").fetchall()[0][0])
