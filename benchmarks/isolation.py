"""Runs a command with no route off the machine: in a network namespace that has only loopback."""

import os
import socket
import struct
import subprocess
import sys
from functools import cache
from pathlib import Path

_SET_INTERFACE_FLAGS, _UP = 0x8914, 0x1  # SIOCSIFFLAGS and IFF_UP


def wrapped(command: list[str]) -> list[str]:
    as_root = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
    return ["unshare", *as_root, "--net", sys.executable, "-I", __file__, *command]


def private_environment(home: Path) -> dict[str, str]:
    # Without this file in its home folder, Ray asks cloud metadata addresses where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        "RAY_TMPDIR": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
    }


@cache
def obstacle() -> str | None:
    """Why no namespace can be made here, or None if one can."""
    try:
        trial = subprocess.run(wrapped(["true"]), capture_output=True, text=True, check=False)
    except OSError as error:
        return str(error)
    if trial.returncode:
        return trial.stderr.strip().rpartition("\n")[2] or "unshare failed"
    return None


def _raise_loopback() -> None:
    """A new namespace starts with its loopback down, and ``ip`` may not be installed."""
    import fcntl

    with socket.socket() as handle:
        fcntl.ioctl(handle, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))


if __name__ == "__main__":
    _raise_loopback()
    os.execvp(sys.argv[1], sys.argv[1:])
