"""Questions over many trials: the breaking point, comparisons and published claims."""
