"""Starts pfl's processes as torchrun would: it settles their number when it is imported."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.sides.serving import serve


def run(processes: int, save: str, **work: Any) -> float:
    """Seconds per round."""
    shared = {"OMP_NUM_THREADS": str(max(1, len(os.sched_getaffinity(0)) // processes))}
    if processes > 1:
        shared |= {"TORCHELASTIC_RUN_ID": "benchmark", "WORLD_SIZE": str(processes)}
        shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29500", "GLOO_SOCKET_IFNAME": "lo"}
    command = [
        sys.executable,
        "-m",
        "benchmarks.sides.pfl_rank",
        json.dumps({"save": save, **work}),
    ]
    ranks = [
        subprocess.Popen(command, env={**os.environ, **shared, "RANK": str(rank)})
        for rank in range(processes)
    ]
    if any([rank.wait() for rank in ranks]):  # noqa: C419
        raise RuntimeError("A process of pfl failed.")
    return float(Path(save).with_suffix(".seconds").read_text())


if __name__ == "__main__":
    serve(run)
