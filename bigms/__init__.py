"""Maximum score classification on large, weighted, clustered surveys."""

__version__ = "0.1.0"
