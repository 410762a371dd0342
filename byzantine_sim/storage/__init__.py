"""Run folders. docs/results.md describes the format."""

FORMAT = 1
REVISION = 3  # of the simulation: it rises with each correction that changes results
