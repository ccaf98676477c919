"""Mergeable sums: from rows to clusters, to strata, to cells."""
