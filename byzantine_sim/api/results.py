"""What a run gives back."""

import os
from pathlib import Path

from byzantine_sim.storage.records import RunRecord


class Result(RunRecord):
    """A run. If it was given no ``folder``, that is None and its files last as long as it does."""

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
