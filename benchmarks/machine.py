"""The hardware and versions that the figures belong to."""

import os
import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.markdown import print_table
from benchmarks.peers import Peer


def print_machine(peers: Iterable[Peer]) -> None:
    ours = (f"{name} {version(name)}" for name in ("byzantine-sim", "numpy", "ray", "torch"))
    rows = [
        ["Processor", f"{_processor()}, {len(os.sched_getaffinity(0))} cores"],
        ["Memory", f"{psutil.virtual_memory().total / 2**30:.0f} GiB"],
        ["Load at the start", f"{os.getloadavg()[0]:.2f}"],
        ["System", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"],
        ["Ours", ", ".join(ours)],
        *([peer.name, peer.versions()] for peer in peers),
    ]
    print_table(["Machine", ""], rows)


def _processor() -> str:
    for line in Path("/proc/cpuinfo").read_text().splitlines():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.machine()
