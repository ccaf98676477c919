"""A logit with clustered errors, by statsmodels' quickest way, which takes no weights."""

import sys

import polars as pl
import statsmodels.api as sm

rows = pl.read_parquet(sys.argv[1])
model = sm.Logit(rows["y"].cast(float).to_numpy(), sm.add_constant(rows.select("^x.*$").to_numpy()))
print(model.fit(cov_type="cluster", cov_kwds={"groups": rows["cluster"].to_numpy()}).bse)
