"""What a Dask DataFrame user would write for the (cell, cluster) sums alone."""

import sys

import dask.dataframe as dd
from distributed import Client

address, pattern, *keys = sys.argv[1:]
with Client(address):
    rows = dd.read_parquet(pattern)
    rows = rows.assign(n=1, ones=rows.weight * rows.y, squares=rows.weight**2)
    sums = rows.groupby([*keys, "cluster"])[["n", "weight", "ones", "squares"]].sum()
    print(sums.compute()["n"].sum())
