"""The other simulators, each installed in a virtual environment of its own."""

import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from benchmarks.errors import BenchmarkError

_FOLDER = Path(__file__).resolve().parent / ".peers"


@dataclass(frozen=True)
class Peer:
    name: str
    requirement: str
    shown: tuple[str, ...]  # the packages whose versions are printed
    borrows: bool = False  # whether it falls back on our packages

    @property
    def python(self) -> Path:
        return _FOLDER / self.name.lower() / "bin" / "python"

    def install(self) -> None:
        """Needs the package index, unless an earlier install was completed."""
        folder = self.python.parents[1]
        ours = sysconfig.get_path("purelib")
        receipt, wanted = folder / "installed.txt", f"{self.requirement}\n{ours}\n"
        if receipt.exists() and receipt.read_text() == wanted:
            return
        print(f"Installing {self.requirement} in {folder}", file=sys.stderr)
        try:
            subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
            if self.borrows:
                [theirs] = folder.glob("lib/python*/site-packages")
                (theirs / "borrowed.pth").write_text(f"{ours}\n")
            pip = [str(self.python), "-m", "pip", "install", "--quiet", self.requirement]
            subprocess.run(pip, check=True, stdout=sys.stderr)
        except subprocess.CalledProcessError as error:
            raise BenchmarkError(f"{self.requirement} could not be installed: {error}") from error
        receipt.write_text(wanted)

    def versions(self) -> str:
        code = (
            "import sys; from importlib.metadata import version;"
            "print(', '.join(f'{name} {version(name)}' for name in sys.argv[1:]))"
        )
        return subprocess.check_output([self.python, "-c", code, *self.shown], text=True).strip()


FLOWER = Peer("Flower", "flwr[simulation]==1.42.0", ("flwr", "ray", "numpy"))
# Borrowing gives ByzFL the very builds of torch and NumPy that we use, and saves gigabytes.
BYZFL = Peer("ByzFL", "byzfl==0.0.11", ("byzfl", "torch", "numpy"), borrows=True)
PFL = Peer("pfl", "pfl==0.6.0", ("pfl", "torch", "numpy"), borrows=True)
