"""What can be said without a run."""
