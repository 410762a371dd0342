"""The data sets of the LEAF benchmark, in which each user is a client.

Source: Caldas et al., "LEAF: A Benchmark for Federated Settings", 2018.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Ge

from byzantine_sim.data.assembly import describe_gap
from byzantine_sim.data.dataset import Clients, DataError, Dataset, Request, Samples, naming
from byzantine_sim.data.leaf_files import User, files_at, train_and_test, users_in
from byzantine_sim.data.source import Source, add_note, labelled, refuse_owners
from byzantine_sim.data.tables.cells import listed
from byzantine_sim.data.targets import encode_targets
from byzantine_sim.numerics.vectors import Array

MAX_FEATURE_BYTES = 8 * 2**30

_OWN_DATASETS = "Make a torch Dataset of each user's samples, and give those as data.clients"


class _Block(NamedTuple):
    """One user's samples, as arrays."""

    name: str
    where: str
    x: Array
    y: Array


@dataclass(frozen=True, kw_only=True)
class Leaf(Source):
    """JSON files of the LEAF benchmark: a file, a folder of them, or a folder that holds ``train``
    and ``test``. Each user is a worker with its own test set. ``shape`` reshapes each sample. For
    text whose next character is predicted, ``alphabet`` lists the characters to number.
    """

    path: str
    test_path: str | None = None
    shape: tuple[Annotated[int, Ge(1)], ...] = ()
    alphabet: str | None = None

    @property
    def names_workers(self) -> bool:
        return True

    def read(self, request: Request) -> Dataset:
        refuse_owners(request)
        self._check_settings(request)
        train_path, test_path = train_and_test(Path(self.path))
        test_path = test_path if self.test_path is None else Path(self.test_path)
        test_files = [] if test_path is None else files_at(test_path)
        train, empty = self._blocks(files_at(train_path), MAX_FEATURE_BYTES)
        test, _ = self._blocks(test_files, MAX_FEATURE_BYTES - sum(b.x.nbytes for b in train))
        if not train or (test_files and not test):
            raise DataError(f"{test_path if train else train_path}: no user has a sample.")
        numbers = {block.name: number for number, block in enumerate(train)}
        test.sort(key=lambda block: numbers.get(block.name, len(numbers)))
        blocks = [*train, *test]
        _require_alike(blocks)

        targets = np.concatenate([block.y for block in blocks])
        y, classes = targets, tuple(self.alphabet or "") or None
        if self.alphabet is None:
            y, classes = encode_targets(targets, request.classify, lambda row: _place(blocks, row))
        count = sum(len(block.y) for block in train)
        dataset = Dataset(
            train=_joined(train, y[:count], numbers),
            test=_joined(test, y[count:], numbers) if test else None,
            classes=classes,
            clients=Clients(len(train), tuple(numbers)),
        )
        if empty:
            names = listed(list(map(repr, empty)), 5)
            dataset = add_note(dataset, f"Users without training samples are left out: {names}.")
        if strangers := sum(block.name not in numbers for block in test):
            note = (
                f"{strangers:,} of the {len(test):,} users in the test set are not workers, so "
                "their samples count only in the scores of the whole test set."
            )
            dataset = add_note(dataset, note)
        return dataset if self.alphabet else labelled(dataset, targets)

    def _check_settings(self, request: Request) -> None:
        if self.samples is not None:
            raise DataError("data.samples does not go with leaf, whose users are the workers.")
        if self.alphabet is None:
            return
        if not 1 < len(set(self.alphabet)) == len(self.alphabet):
            raise DataError("data.alphabet must list at least two characters, and each only once.")
        if not request.as_given or request.classify is False or self.standardize:
            raise DataError(
                'data.alphabet numbers characters for the embedding of a "torch" model that '
                "predicts classes. It does not go with another problem, or with data.standardize."
            )

    def _blocks(self, files: list[Path], room: int) -> tuple[list[_Block], list[str]]:
        """The users that have samples, and the names of those that have none."""
        blocks, empty = [], []
        for user in users_in(files):
            if not user.y:
                empty.append(user.name)
                continue
            with naming(user.where):
                x, y = _numbers(user) if self.alphabet is None else _text(user, self.alphabet)
                if (room := room - x.nbytes) < 0:
                    raise DataError(
                        f"with this user, the features take over {MAX_FEATURE_BYTES / 2**30:g} "
                        "GiB, which is the limit. Keep fewer users, as LEAF's option --sf does."
                    )
                blocks.append(_Block(user.name, user.where, self._reshaped(x), y))
        return blocks, empty

    def _reshaped(self, x: Array) -> Array:
        if not self.shape:
            return x if x.ndim > 1 else x[:, None]
        if math.prod(self.shape) != x[0].size:
            raise DataError(
                f"a sample has {x[0].size:,} features, and data.shape = {list(self.shape)} needs "
                f"{math.prod(self.shape):,}."
            )
        return x.reshape(len(x), *self.shape)


def _numbers(user: User) -> tuple[Array, Array]:
    if _is_next_character(user):
        raise DataError(
            "the samples are text, and the targets are characters. List the characters in "
            "data.alphabet, in the order in which your model numbers them. The page on data in "
            "the docs has LEAF's own list for Shakespeare."
        )
    try:
        x = np.array(user.x)
    except ValueError:
        raise DataError(f"the samples are not all of one size. {_OWN_DATASETS}.") from None
    if x.dtype.kind == "U":
        raise DataError(
            f"a sample is not numbers alone, as in {user.x[0]!r:.60}. Words need a vocabulary, and "
            f"file names need their images. {_OWN_DATASETS}."
        )
    if x.dtype.kind not in "biuf" or not x.size:
        raise DataError('every sample in "x" must be numbers, with no null among them.')
    if gap := describe_gap(x, "x"):
        raise DataError(f"{gap[1]}. Mend or remove the sample.")
    kinds = set(map(type, user.y))
    if not (kinds <= {int, float, bool} or kinds == {str}):
        raise DataError(f'"y" must have one number, or one text, for each sample. {_OWN_DATASETS}.')
    try:
        return x.astype(np.float64), np.array(user.y, str if kinds == {str} else np.float64)
    except OverflowError:
        raise DataError('"y" holds a number that is too large.') from None


def _is_next_character(user: User) -> bool:
    texts = all(isinstance(each, str) for each in (*user.x, *user.y))
    return texts and set(map(len, user.y)) == {1}


def _text(user: User, alphabet: str) -> tuple[Array, Array]:
    """Each character as its position in the alphabet."""
    if not _is_next_character(user):
        raise DataError(
            "data.alphabet is for samples that are text, with one character as the target. "
            "These are not, so remove it."
        )
    if len(set(map(len, user.x))) > 1 or not user.x[0]:
        raise DataError(f"the texts are empty, or not all of one length. {_OWN_DATASETS}.")
    whole = "".join([*user.x, *user.y])
    if unknown := set(whole) - set(alphabet):
        shown = listed(list(map(repr, sorted(unknown))), 20)
        raise DataError(f"data.alphabet lacks characters that the samples have: {shown}.")
    numbered = whole.translate({ord(character): at for at, character in enumerate(alphabet)})
    codes = np.frombuffer(numbered.encode("utf-32-le", "surrogatepass"), "<u4")
    count = len(user.y)
    x = codes[:-count].astype(np.uint8 if len(alphabet) <= 256 else np.int32)
    return x.reshape(count, -1), codes[-count:].astype(np.int64)


def _require_alike(blocks: list[_Block]) -> None:
    first = blocks[0]
    for block in blocks:
        if block.x.shape[1:] != first.x.shape[1:]:
            raise DataError(
                f"{block.where} has samples of shape {block.x.shape[1:]}, and user {first.name!r} "
                f"has {first.x.shape[1:]}."
            )
        if block.y.dtype.kind != first.y.dtype.kind:
            raise DataError(
                f"{block.where}: these targets and those of user {first.name!r} must both be text, "
                "or both be numbers."
            )


def _place(blocks: list[_Block], row: int) -> str:
    for block in blocks:
        if row < len(block.y):
            break
        row -= len(block.y)
    return f"{block.where}, y[{row}]"


def _joined(blocks: list[_Block], y: Array, numbers: dict[str, int]) -> Samples:
    owners = [numbers.get(block.name, -1) for block in blocks]
    sizes = [len(block.y) for block in blocks]
    return Samples(np.concatenate([block.x for block in blocks]), y, np.repeat(owners, sizes))
