"""The folders and JSON files of the LEAF benchmark: from a path to each user's samples."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from byzantine_sim.data.dataset import DataError, naming
from byzantine_sim.data.text import read_text_file

MAX_LEAF_BYTES = 2**30  # of one file


class User(NamedTuple):
    name: str
    file: Path
    x: list[Any]
    y: list[Any]

    @property
    def where(self) -> str:
        return f"{self.file}: user {self.name!r}"


def train_and_test(path: Path) -> tuple[Path, Path | None]:
    """LEAF's scripts write the folders ``data/train`` and ``data/test``."""
    for folder in path, path / "data":
        if (folder / "train").is_dir():
            return folder / "train", folder / "test" if (folder / "test").is_dir() else None
    return path, None


def files_at(path: Path) -> list[Path]:
    """The file itself, or a folder's JSON files by name, with part 2 before part 10."""
    if not path.is_dir():
        return [path]
    files = [each for each in path.glob("[!.]*") if each.suffix.lower() == ".json"]
    if not files:
        raise DataError(f"{path}: this folder has no .json files, and no folder called train.")
    words = [set(re.findall("[a-z]+", file.stem.lower())) & {"train", "test"} for file in files]
    if {"train"} in words and {"test"} in words:
        raise DataError(
            f"{path}: this folder has both training and test files. Move them to the folders train "
            "and test, or name one of each in data.path and data.test_path."
        )
    return sorted(files, key=lambda file: (re.sub("[0-9]+", _padded, file.name), file.name))


def users_in(files: list[Path]) -> Iterator[User]:
    """Yield each file's users in the order in which it lists them. One file is held at a time."""
    seen: dict[str, Path] = {}
    for file in files:
        with naming(str(file)):
            users = _users(file, _parsed(file))
        for user in users:
            if user.name in seen:
                raise DataError(f"{user.where} is listed again, after {seen[user.name].name}.")
            seen[user.name] = file
            yield user
        del users


def _padded(digits: re.Match[str]) -> str:
    return digits[0].zfill(20)


def _parsed(file: Path) -> Any:
    text = read_text_file(file, MAX_LEAF_BYTES)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DataError(f"this is not JSON, or it is cut short ({error}).") from None


def _users(file: Path, content: Any) -> list[User]:
    listed = content.get("users") if isinstance(content, dict) else None
    if not isinstance(listed, list) or not isinstance(samples := content.get("user_data"), dict):
        raise DataError(
            'this is not in LEAF\'s format, which has a list "users", and "user_data" with "x" and '
            '"y" for each of them.'
        )
    users = [_user(file, str(name), samples.get(str(name))) for name in listed]
    # LEAF's own split leaves empty entries for the users that it drops.
    for name in sorted(samples.keys() - {user.name for user in users}):
        if _user(file, name, samples[name]).y:
            raise DataError(f'"user_data" has samples of {name!r}, whom "users" does not list.')
    counts = content.get("num_samples", [len(user.y) for user in users])
    if not isinstance(counts, list) or len(counts) != len(users):
        raise DataError(f'"num_samples" must list one number for each of {len(users):,} users.')
    for user, count in zip(users, counts, strict=True):
        if count != len(user.y):
            raise DataError(
                f'user {user.name!r} has {len(user.y):,} samples, and "num_samples" says '
                f'{count!r:.20}. Make the file again, or remove "num_samples" if it is out of date.'
            )
    return users


def _user(file: Path, name: str, entry: Any) -> User:
    x, y = (entry.get(key) if isinstance(entry, dict) else None for key in "xy")
    if not (isinstance(x, list) and isinstance(y, list)):
        raise DataError(f'user {name!r} needs the lists "x" and "y" in "user_data".')
    if len(x) != len(y):
        raise DataError(f'user {name!r} has {len(x):,} samples in "x", and {len(y):,} in "y".')
    return User(name, file, x, y)
