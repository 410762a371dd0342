"""What a run gives back. Nothing here imports a plug-in."""

import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from byzantine_sim.errors import InputError, located
from byzantine_sim.scenario.reading import read_text
from byzantine_sim.server.vectors import Array
from byzantine_sim.storage.run_folder import read_summary, trial_folder
from byzantine_sim.storage.trees import DamagedError

if TYPE_CHECKING:
    from torch import Tensor


class Trial:
    """One trial. ``summary`` is its entry in ``summary.json``; arrays are read when first used."""

    def __init__(self, summary: dict[str, Any], folder: Path, keep: object = None) -> None:
        self.summary = summary
        self.settings: dict[str, Any] = summary["settings"]
        self.seed: int = summary["seed"]
        self.status: str = summary["status"]
        self.rounds: int = summary["rounds"]
        self.error: str | None = summary.get("error")
        self.final: dict[str, float | None] = summary.get("final", {})
        self.messages: dict[str, int] = summary.get("messages", {})
        self.x_sha256: str | None = summary.get("x_sha256")
        self._files = trial_folder(folder, summary["id"])
        self._keep = keep

    @cached_property
    def x(self) -> Array:
        """The final parameters."""
        if self.status == "unfinished":
            raise InputError("The trial is unfinished. Resume the run first.")
        with _reading():
            return self._files.x()

    @cached_property
    def metrics(self) -> dict[str, Array]:
        """Columns with one entry per scored round, from round 0, as in metrics.csv."""
        with _reading():
            return self._files.columns("metrics")

    @property
    def truth(self) -> dict[str, Array]:
        """Columns with one entry for every round; ``links`` has one per round and worker."""
        with _reading():
            return self._files.columns("truth")

    def truth_in_parts(self) -> Iterator[dict[str, Array]]:
        """``truth``, a stretch of rounds at a time, for runs too long to hold at once."""
        with _reading():
            yield from self._files.parts("truth")

    def state_dict(self) -> "dict[str, Tensor]":
        """The trained network, for ``torch.nn.Module.load_state_dict``."""
        with _reading():
            named = self._files.named_parameters()
        if named is None:
            raise InputError("Only a finished trial of a torch problem has a state_dict.")
        import torch

        return {name: torch.from_numpy(array) for name, array in named.items()}

    def __repr__(self) -> str:
        final = {key: value for key, value in self.final.items() if value is not None}
        return f"Trial({self.settings}, {self.status} after {self.rounds} rounds, {final})"


class Result:
    """A run. If it was given no ``folder``, that is None and its files last as long as it does."""

    def __init__(self, folder: Path, keep: object = None) -> None:
        self.summary = read_summary(folder)
        self.folder = None if keep else folder
        self.trials = [Trial(entry, folder, keep) for entry in self.summary["trials"]]
        with located(str(folder / "scenario.toml")):
            self.scenario_text = read_text(folder / "scenario.toml")
            self.scenario = tomllib.loads(self.scenario_text)

    def __repr__(self) -> str:
        shown = [f"  {trial!r}" for trial in self.trials[:20]]
        more = [f"  and {len(self.trials) - 20} more"] if len(self.trials) > 20 else []
        return "\n".join([f"Result({self.summary['title']!r}, {self.folder}):", *shown, *more])

    def _repr_html_(self) -> str:
        from byzantine_sim.report import notebook_html

        return notebook_html(self)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a run folder, finished or not."""
    return Result(Path(folder).expanduser().absolute())


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except DamagedError as error:
        raise InputError(f"{error}. Resuming the run computes it again.") from error
