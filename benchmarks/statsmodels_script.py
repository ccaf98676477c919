"""A weighted logit with clustered errors, as a user of statsmodels would fit it."""

import sys

import polars as pl
import statsmodels.api as sm

rows = pl.read_parquet(sys.argv[1])
x = sm.add_constant(rows.select("^x.*$").to_numpy())
y, weight, cluster = (rows[name].to_numpy() for name in ("y", "weight", "cluster"))
model = sm.GLM(y.astype(float), x, sm.families.Binomial(), var_weights=weight)
print(
    model.fit(
        method="newton", max_start_irls=0, cov_type="cluster", cov_kwds={"groups": cluster}
    ).bse
)
