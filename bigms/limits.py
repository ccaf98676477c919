"""Sizes past which a job is refused. docs/job.md states them."""

MAX_CELLS = 250_000
MAX_TERMS = 500
MAX_SCENARIOS = 2_000
MAX_GRID_TARGETS = 1_000_000_000
MAX_AXIS_VALUES = 10_000_000
