"""``make compat``: the working tree against the last release. docs/design.md describes it."""
