"""Benchmarks beside the peers: ``python -m benchmarks [NAME ...] [--quick] [--mnist DIR]``.

``cases`` holds one file for each benchmark, which decides what is compared and prints the tables.
``sides`` holds the programs that are timed, each in a process of its own.
"""
