"""The command line. Tables go to stdout, and everything else to stderr."""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from benchmarks import isolation
from benchmarks.cases import CASES
from benchmarks.errors import BenchmarkError
from benchmarks.machine import print_machine
from benchmarks.markdown import print_text
from benchmarks.options import Options


def main() -> int:
    """Fails if a side fails or two sides disagree. A missed target is a result."""
    arguments = _arguments()
    cases = {name: CASES[name] for name in arguments.names or CASES}
    peers = dict.fromkeys(peer for case in cases.values() for peer in case.peers)
    obstacle = isolation.obstacle() if peers else None
    if obstacle:
        peers.clear()
    for peer in peers:
        peer.install()
    print_machine(peers)
    if obstacle:
        print_text(
            "The peers are skipped: they run only in a network namespace with no route off the "
            f"machine, and none can be made here ({obstacle}). Run as root, or allow user "
            "namespaces."
        )
    if arguments.quick:
        print_text("**A quick run only shows that the suite works. Its figures mean nothing.**")
    failed = []
    with tempfile.TemporaryDirectory(prefix="benchmarks-") as scratch:
        options = Options(
            arguments.quick, arguments.repeats, arguments.mnist, Path(scratch), not obstacle
        )
        for name, case in cases.items():
            print_text(f"### {name}")
            if obstacle and case.peers and not case.useful_alone:
                print_text("Skipped: it needs a peer.")
                continue
            began = perf_counter()
            try:
                case.run(options)
            except BenchmarkError as error:
                print_text(f"**FAILED**: {error}")
                failed.append(name)
            print(f"{name} took {perf_counter() - began:.0f} s", file=sys.stderr)
    if failed:
        print(f"FAILED: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Run on a quiet machine.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="tiny counts, to check the suite")
    parser.add_argument("--repeats", type=int, metavar="N", help="in place of each one's own")
    parser.add_argument(
        "--mnist",
        type=Path,
        metavar="DIR",
        default=_test_mnist(),
        help="MNIST's idx files; default: $BYZANTINE_SIM_TEST_DATA/data/mnist, or synthetic images",
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in CASES]:
        parser.error(f"{unknown[0]} is not a benchmark. Choose from {', '.join(CASES)}.")
    if arguments.repeats is not None and arguments.repeats < 1:
        parser.error(f"--repeats is {arguments.repeats}, and must be at least 1.")
    if arguments.mnist and not arguments.mnist.is_dir():
        parser.error(f"--mnist: {arguments.mnist} is not a folder.")
    if sys.platform != "linux":
        parser.error("the benchmarks need Linux, for PSS, core pinning and network namespaces.")
    return arguments


def _test_mnist() -> Path | None:
    root = os.environ.get("BYZANTINE_SIM_TEST_DATA")
    return folder if root and (folder := Path(root, "data", "mnist")).is_dir() else None


if __name__ == "__main__":
    try:
        sys.exit(main())
    except BenchmarkError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
