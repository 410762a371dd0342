"""What every source of data is read into."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


class DataError(ValueError):
    """Data that cannot be used. The message says where, what, and how to mend it."""


class DataUnavailableError(DataError):
    """A public data set that is neither on disk nor downloadable."""


@dataclass(frozen=True)
class Samples:
    """Features ``x`` of shape (N, ...) and targets ``y`` of shape (N,)."""

    x: Array
    y: Array
    owners: Array | None = None  # per sample, the index of its owner's name in sorted order

    def __len__(self) -> int:
        return len(self.y)


@dataclass(frozen=True)
class Dataset:
    """Training samples, test samples if there are any, and what they are."""

    train: Samples
    test: Samples | None = None
    classes: tuple[str, ...] | None = None  # y holds indices into this; None for regression
    images: bool = False  # x holds raw uint8 pixels of shape (N, channels, height, width)
    digest: str = ""  # SHA-256 of the values as read, the same however the file was saved
    note: str = ""  # what the user should be told, such as an improvised test split
    doubts: tuple[str, ...] = ()  # the parts of the note that hold only if the targets are classes
    numeric_classes: bool = False  # whether the classes' names stand for whole numbers

    def converted(self, convert: Callable[[Samples], Samples]) -> Self:
        """With both parts converted, so that they no longer hold raw pixels."""
        test = None if self.test is None else convert(self.test)
        return replace(self, train=convert(self.train), test=test, images=False)


@dataclass(frozen=True)
class Request:
    """What the problem and the partition ask of a source."""

    seed: int = 0
    classify: bool | None = None  # None: classes if the targets are text or whole numbers
    owner_column: str | None = None
