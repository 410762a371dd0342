"""Run folders. docs/results.md describes the format."""

FORMAT = 1
