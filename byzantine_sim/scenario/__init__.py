"""Scenarios: reading them, sweeping them, and turning them into checked plans."""
