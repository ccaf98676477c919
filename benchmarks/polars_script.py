"""What a Polars user would write for the (cell, cluster) sums alone."""

import sys

import polars as pl

pattern, *keys = sys.argv[1:]
weight = pl.col("weight")
sums = (
    pl.scan_parquet(pattern)
    .group_by(*keys, "cluster")
    .agg(pl.len(), weight.sum(), ones=(weight * pl.col("y")).sum(), squares=(weight * weight).sum())
    .collect(engine="streaming")
)
print(sums["len"].sum())
