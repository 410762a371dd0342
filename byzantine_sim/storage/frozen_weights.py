"""A trial's ``state_dict``, whose frozen weights are stored once for all trials of the run.

Each large weight that does not train is a file ``frozen/DIGEST.npz``. A trial's own file then has
the digest in that weight's place, and is marked as format 2.
"""

from functools import lru_cache
from pathlib import Path
from typing import Any

from byzantine_sim.storage import FORMAT, STATE_DICT_FORMAT, trees
from byzantine_sim.storage.trees import DamagedError
from byzantine_sim.workers.problems.base import SharedWeight

FOLDER = "frozen"
_OWN_FILE = "state_dict.npz"


def save(trial: Path, state: dict[str, Any]) -> None:
    """``trial`` is the trial's folder."""
    shared = {name: entry for name, entry in state.items() if isinstance(entry, SharedWeight)}
    if not shared:
        trees.save(trial / _OWN_FILE, state, version=FORMAT)
        return
    for weight in shared.values():
        if not is_sound(path := _file(trial, weight.digest)):
            path.parent.mkdir(exist_ok=True)
            trees.save(path, weight.values())
    digests = {name: weight.digest for name, weight in shared.items()}
    own = {name: None if name in shared else entry for name, entry in state.items()}
    trees.save(trial / _OWN_FILE, [digests, own], version=STATE_DICT_FORMAT)


def load(trial: Path) -> dict[str, Any] | None:
    """None if the trial has no ``state_dict``."""
    if not (trial / _OWN_FILE).exists():
        return None
    digests, own = _read(trial)
    return own | {name: trees.load(_file(trial, digest)) for name, digest in digests.items()}


def files(trial: Path) -> set[Path]:
    """Those of the run's frozen weights that this trial has."""
    if not (trial / _OWN_FILE).exists():
        return set()
    return {_file(trial, digest) for digest in _read(trial)[0].values()}


def is_sound(path: Path) -> bool:
    try:
        stat = path.stat()
        _check(path, stat.st_size, stat.st_mtime_ns)
    except (OSError, DamagedError):
        return False
    return True


@lru_cache(maxsize=2**12)
def _check(path: Path, size: int, written: int) -> None:
    """A file is read once, and not for each of the trials that have it."""
    trees.load(path)


def _read(trial: Path) -> tuple[dict[str, str], dict[str, Any]]:
    tree = trees.load(trial / _OWN_FILE, newest=STATE_DICT_FORMAT)
    digests, own = ({}, tree) if isinstance(tree, dict) else tree
    if not all(isinstance(digest, str) and digest.isalnum() for digest in digests.values()):
        raise DamagedError(f"{trial / _OWN_FILE} is damaged (a digest is not a plain name)")
    return digests, own


def _file(trial: Path, digest: str) -> Path:
    return trial.parents[1] / FOLDER / f"{digest}.npz"
