"""Which code computed a trial: the simulation's revision, and the user's files."""

from pathlib import Path
from typing import NamedTuple

from byzantine_sim.plugins import reach, sources
from byzantine_sim.plugins.sources import Sources
from byzantine_sim.storage import REVISION
from byzantine_sim.storage.files import read_json


class Origin(NamedTuple):
    """In the methods, ``names`` are those by which the trial reaches the user's code."""

    revision: int
    sources: Sources
    reached: str = ""  # the digest of the part of them that its plug-ins reach, if that is known

    @classmethod
    def read(cls, path: Path) -> "Origin":
        try:
            written = read_json(path)
            files = {name: sources.Version(*each) for name, each in written["sources"].items()}
            return cls(int(written["revision"]), files, written.get("reached", ""))
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return UNKNOWN

    def edited(self, names: frozenset[str] | None) -> list[str]:
        """The files that have changed since, unless the trial reaches none of the changes."""
        files = sources.changed(self.sources)
        if files and self.reached and self.reached == reach.digest(self._now(), names):
            return []
        return files

    def with_files(self, ran: Sources, names: frozenset[str] | None) -> "Origin":
        """After more rounds, played by today's code and these files. A file that was edited in
        between counts as one version if the trial does not reach the edit.
        """
        before = self._now() if self.reached and not self.edited(names) else self.sources
        files = sources.merged(before, ran)
        return Origin(REVISION, files, reach.digest(files, names))

    def _now(self) -> Sources:
        return sources.current(self.sources)


UNKNOWN = Origin(0, {})  # of a trial that has no such record
