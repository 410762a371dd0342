"""The programs that are timed. A peer's run in its own environment, without byzantine_sim."""
