"""Cell totals and standard errors from svy: python svy_script.py IN.parquet OUT.csv TAU"""

import sys

import polars as pl
import svy

source, out, tau = sys.argv[1:]
keys = ["age", "drought", "cohort"]
rows = pl.read_parquet(source).with_columns(u=(pl.col("y") - float(tau)) / pl.sum("weight"))
sample = svy.Sample(rows, svy.Design(psu="cluster", wgt="weight"))
totals = sample.estimation.total("u", by=keys).to_polars()
totals.select(*keys, score="est", std_error="se").write_csv(out)
