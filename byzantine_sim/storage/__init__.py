"""Run folders. docs/results.md describes the format."""

FORMAT = 1
CHECKPOINT_FORMAT = 2  # only checkpoints differ from format 1, so only they are marked as newer
REVISION = 4  # of the simulation: it rises with each correction that changes results
