"""Sources that are arrays already: NPZ files and live arrays."""

import difflib
import math
import numbers
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from byzantine_sim.workers.data.dataset import Array, DataError, Dataset, Request, Samples
from byzantine_sim.workers.data.source import OwnSource, add_note, labelled, refuse_owners
from byzantine_sim.workers.data.spellings import Labels, reconcile
from byzantine_sim.workers.data.targets import encode_owners, encode_targets

MAX_NPZ_BYTES = 8 * 2**30  # unpacked


@dataclass(frozen=True, kw_only=True)
class Npz(OwnSource):
    """A NumPy ``.npz`` file with arrays ``x`` and ``y``, and optionally ``x_test`` and ``y_test``.

    It is read without pickle.
    """

    path: str

    def read(self, request: Request) -> Dataset:
        try:
            arrays = _read_npz(Path(self.path), request.owner_column)
            return assemble(arrays, request, self.labels)
        except DataError as error:
            raise DataError(f"{self.path}: {error}") from None


@dataclass(frozen=True, kw_only=True, eq=False)
class Arrays(OwnSource):
    """Features ``x`` and targets ``y`` from Python: arrays, lists, tensors or pandas objects.

    Rows are matched by position. The values are copied.
    """

    x: Any = field(repr=False)
    y: Any = field(repr=False)
    x_test: Any = field(default=None, repr=False)
    y_test: Any = field(default=None, repr=False)

    def read(self, request: Request) -> Dataset:
        refuse_owners(request)
        columns = [list(x.columns) for x in (self.x, self.x_test) if hasattr(x, "columns")]
        if len(columns) == 2 and columns[0] != columns[1]:
            raise DataError("x_test must have the columns of x, in the same order.")
        given = {"x": self.x, "y": self.y, "x_test": self.x_test, "y_test": self.y_test}
        arrays = {name: as_array(value, name) for name, value in given.items() if value is not None}
        return assemble(arrays, request, self.labels)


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
        raise DataError(f"cannot be read: {error.strerror or error}.") from None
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


def as_array(value: Any, name: str) -> Array:
    try:
        if hasattr(value, "detach"):
            value = value.detach().cpu()
            if value.is_floating_point() and value.element_size() < 4:
                value = value.float()  # NumPy has no bfloat16
            value = value.numpy()
        if np.ma.is_masked(value):
            raise ValueError("it has masked entries")
        array = np.array(value, order="C")
        # NumPy would turn a list's stray NaN among text labels into the label "nan".
        if array.dtype.kind == "U" and isinstance(value, list | tuple):
            array = np.array(value, dtype=object)
    except (ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"{name} is not a rectangular array of values: {error}") from None
    return array


def assemble(arrays: Mapping[str, Array], request: Request, labels: Labels | None) -> Dataset:
    """Check the arrays against each other and give them the types that problems expect."""
    tested = "x_test" in arrays or "y_test" in arrays
    xs, ys = [], []
    for x_name, y_name in [("x", "y"), ("x_test", "y_test")][: 1 + tested]:
        if x_name not in arrays or y_name not in arrays:
            raise DataError(f"{x_name} and {y_name} go together; give both.")
        xs.append(_features(arrays[x_name], x_name))
        ys.append(_column(arrays[y_name], y_name, len(xs[-1])))
    if xs[-1].shape[1:] != xs[0].shape[1:]:
        raise DataError(f"samples have shape {xs[0].shape[1:]} in x, {xs[-1].shape[1:]} in x_test.")
    if (ys[0].dtype.kind == "U") != (ys[-1].dtype.kind == "U"):
        raise DataError("y and y_test must both be text, or both be numbers.")
    count = len(xs[0])
    targets, of_labels = _reconciled(np.concatenate(ys), labels, "labels")
    y, classes = encode_targets(
        targets,
        request.classify,
        lambda row: f"y[{row}]" if row < count else f"y_test[{row - count}]",
    )
    owners, of_owners = None, ""
    if (name := request.owner_column) is not None:
        names, of_owners = _reconciled(_column(arrays[name], name, count), labels, "owners' names")
        owners = encode_owners(names, lambda row: f"{name}[{row}]")
    dtype = np.result_type(*xs)
    dataset = Dataset(
        train=Samples(xs[0].astype(dtype, copy=False), y[:count], owners),
        test=Samples(xs[1].astype(dtype, copy=False), y[count:]) if tested else None,
        classes=classes,
    )
    return labelled(add_note(dataset, of_labels, of_owners), targets)


def _reconciled(values: Array, labels: Labels | None, what: str) -> tuple[Array, str]:
    if values.dtype.kind != "U":
        return values, ""
    names, note = reconcile(values.tolist(), labels, what)
    return np.array(names), note


def _features(values: Array, name: str) -> Array:
    if values.ndim == 0 or values.size == 0:
        raise DataError(f"{name} has shape {values.shape}; it needs one row of features a sample.")
    if values.dtype.kind == "O":
        _require(values, name, (numbers.Real, np.bool_), "a number")
    elif values.dtype.kind not in "biuf":
        raise DataError(f"{name} holds values of type {values.dtype}; features are real numbers.")
    single = values.dtype.kind == "f" and values.dtype.itemsize == 4
    x = np.ascontiguousarray(values, dtype=np.float32 if single else np.float64)
    if not (finite := np.isfinite(x)).all():
        index = np.unravel_index(np.argmin(finite), x.shape)
        raise DataError(f"{name}{list(map(int, index))} is {x[index]}. Mend or remove the sample.")
    return x[:, None] if x.ndim == 1 else x


def _column(values: Array, name: str, count: int) -> Array:
    """One number or one string for each sample."""
    if values.shape not in ((count,), (count, 1)):
        raise DataError(
            f"{name} has shape {values.shape}; it needs one value for each of {count:,} samples."
        )
    values = values.reshape(count)
    if values.dtype.kind in "OT":
        text = isinstance(values[0], str)
        kinds = (str,) if text else (numbers.Real, np.bool_)
        _require(values, name, kinds, f"text like {name}[0]" if text else "a number")
        return np.array(values.tolist(), dtype=str if text else np.float64)
    if values.dtype.kind == "S":
        return np.strings.decode(values, "utf-8", "backslashreplace")
    if values.dtype.kind not in "biufU":
        raise DataError(f"{name} holds values of type {values.dtype}, not real numbers or text.")
    return values


def _require(values: Array, name: str, kinds: tuple[type, ...], expected: str) -> None:
    for index, value in np.ndenumerate(values):
        if not isinstance(value, kinds):
            raise DataError(f"{name}{list(index)} is {value!r}, not {expected}.")
