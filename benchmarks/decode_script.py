"""The floor: decodes every column, and keeps nothing."""

import sys

import polars as pl

rows = pl.scan_parquet(sys.argv[1])
print(sum(batch.height for batch in rows.collect_batches(maintain_order=False)))
