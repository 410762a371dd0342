"""Sources that are arrays already: NPZ files and live arrays."""

import difflib
import math
import re
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from byzantine_sim.data.assembly import as_array, assemble, half_type, with_given
from byzantine_sim.data.dataset import DataError, Dataset, Request, naming, unreadable
from byzantine_sim.data.source import OwnSource, refuse_owners
from byzantine_sim.data.tables.fitting import fit_columns
from byzantine_sim.data.tables.frame_source import read_frames
from byzantine_sim.data.tables.table_source import Categories, Missing
from byzantine_sim.data.torch_dataset import TorchDataset
from byzantine_sim.numerics.vectors import Array

MAX_NPZ_BYTES = 8 * 2**30  # unpacked


@dataclass(frozen=True, kw_only=True)
class Npz(OwnSource):
    """A NumPy ``.npz`` file with arrays ``x`` and ``y``, and optionally ``x_test`` and ``y_test``.

    It is read without pickle.
    """

    path: str

    def read(self, request: Request) -> Dataset:
        with naming(self.path):
            return assemble(_read_npz(Path(self.path), request.owner_column), request, self.labels)


@dataclass(frozen=True, kw_only=True, eq=False)
class Arrays(OwnSource):
    """Features ``x`` and targets ``y`` from Python: arrays, lists, tensors or pandas objects.

    Rows are matched by position. For a torch model, each may be a dict or a tuple of them.
    With ``categories`` or ``missing``, they are read as a table is.
    """

    x: Any = field(repr=False)
    y: Any = field(repr=False)
    x_test: Any = field(default=None, repr=False)
    y_test: Any = field(default=None, repr=False)
    categories: Categories | None = None
    missing: Missing | None = None

    def read(self, request: Request) -> Dataset:
        refuse_owners(request)
        if (self.x_test is None) != (self.y_test is None):
            raise DataError("x_test and y_test go together; give both.")
        if self.categories or self.missing:
            return read_frames(
                *(self.x, self.y, self.x_test, self.y_test),
                request,
                categories=self.categories,
                missing=self.missing,
                labels=self.labels,
            )
        if request.as_given and not _fit_two_arrays(self.x, self.y, request.collated):
            return TorchDataset(
                train=_Rows(self.x, self.y),
                test=None if self.x_test is None else _Rows(self.x_test, self.y_test),
                labels=self.labels,
                standardize=self.standardize,
            ).read(request)
        columns = [list(x.columns) for x in (self.x, self.x_test) if hasattr(x, "columns")]
        if len(columns) == 2 and columns[0] != columns[1]:
            raise DataError("x_test must have the columns of x, in the same order.")
        given = {"x": self.x, "y": self.y, "x_test": self.x_test, "y_test": self.y_test}
        arrays = {name: as_array(value, name) for name, value in given.items() if value is not None}
        try:
            dataset = assemble(arrays, request, self.labels)
        except DataError as error:
            if not (hasattr(self.x, "columns") and re.match(r"[xy](_test)?\[", str(error))):
                raise
            raise DataError(
                f'{error} For text, set data.categories = "one-hot"; for gaps, data.missing.'
            ) from None
        return with_given(
            dataset,
            half_inputs=half_type(x for x in (self.x, self.x_test) if x is not None),
            half_targets=half_type(y for y in (self.y, self.y_test) if y is not None),
        )

    def fitted(self, dataset: Dataset) -> Dataset:
        return fit_columns(dataset)


class _Rows:
    """A Dataset of the rows of ``x`` and ``y``."""

    def __init__(self, x: Any, y: Any) -> None:
        self._both = [_named_or_listed(x, _count(y)), _named_or_listed(y, _count(x))]
        counts = {len(column) for columns in self._both for column in _columns(columns)}
        if len(counts) > 1:
            raise DataError(f"x and y have from {min(counts):,} to {max(counts):,} samples.")
        [self._count] = counts

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        def row(columns: Any) -> Any:
            if isinstance(columns, dict):
                return {name: column[index] for name, column in columns.items()}
            rows = tuple(column[index] for column in columns)
            return rows if len(rows) > 1 else rows[0]

        return tuple(map(row, self._both))


def _fit_two_arrays(x: Any, y: Any, collated: bool) -> bool:
    listed = isinstance(x, list) or isinstance(y, list)
    return not (_is_several(x, _count(y)) or _is_several(y, _count(x)) or (collated and listed))


def _is_several(values: Any, count: int) -> bool:
    """Whether it holds several arrays of ``count`` samples each, and not one entry a sample."""
    if not isinstance(values, list) or len(values) == count:
        return isinstance(values, dict)
    return bool(values) and all(getattr(v, "shape", ())[:1] == (count,) for v in values)


def _count(values: Any) -> int:
    values = next(iter(values.values()), ()) if isinstance(values, dict) else values
    return len(values) if isinstance(values, list) else (*getattr(values, "shape", ()), 0)[0]


def _named_or_listed(values: Any, count: int) -> dict[str, Any] | list[Any]:
    def by_position(column: Any) -> Any:
        if not _count(column):
            raise DataError(f"x and y need one entry for each sample, and {column!r:.40} has none.")
        return column.to_numpy() if hasattr(column, "iloc") else column

    if isinstance(values, dict):
        return {name: by_position(column) for name, column in values.items()}
    return list(map(by_position, values if _is_several(values, count) else [values]))


def _columns(columns: dict[str, Any] | list[Any]) -> list[Any]:
    return list(columns.values()) if isinstance(columns, dict) else columns


def _read_npz(path: Path, owner_column: str | None) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            size = sum(info.file_size for info in members.values())
            if size > MAX_NPZ_BYTES:
                raise DataError(
                    f"it unpacks to {size:,} bytes; the limit is {MAX_NPZ_BYTES / 2**30:g} GiB."
                )
            required = ["x", "y"] if owner_column is None else ["x", "y", owner_column]
            arrays = {}
            for name in [*required, "x_test", "y_test"]:
                # Any letter case will do: an overlooked X_test would silently change the test set.
                found = [key for key in members if key.casefold() == name.casefold()]
                if name in found or len(found) == 1:
                    key = name if name in found else found[0]
                    arrays[name] = _read_member(archive, members[key])
                elif found or name in required:
                    close = difflib.get_close_matches(name, members, n=1)
                    hint = f" Did you mean {close[0]!r}?" if close else ""
                    held = ", ".join(members) or "nothing"
                    raise DataError(f"there is no array {name!r}; the file holds {held}.{hint}")
            return arrays
    except DataError:
        raise
    except OSError as error:
        raise unreadable(error) from None
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, TokenError):
        raise DataError(
            "this is not an NPZ file, or it is damaged. Write it with np.savez(path, x=x, y=y)."
        ) from None


def _read_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Array:
    npy = np.lib.format
    with archive.open(info) as stream:
        first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            stream
        )
        if dtype.hasobject:
            raise DataError(
                f"{info.filename} holds Python objects, which only pickle could read. "
                "Save it with astype(float), or astype(str) for labels."
            )
        # NumPy allocates what the header claims before it reads any of it.
        if math.prod(shape) * dtype.itemsize > info.file_size:
            raise DataError(f"{info.filename} is truncated. Save the file again.")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
