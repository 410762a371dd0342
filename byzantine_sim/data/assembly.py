"""From features and targets as the user gave them to a checked data set."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from byzantine_sim.data.dataset import DataError, Dataset, Given, Request, Samples
from byzantine_sim.data.lazy import Lazy
from byzantine_sim.data.source import add_note, labelled
from byzantine_sim.data.spellings import Labels, reconcile
from byzantine_sim.data.targets import encode_owners, encode_targets
from byzantine_sim.numerics.vectors import Array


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


def half_type(values: Iterable[Any]) -> str | None:
    """The name of the half-precision type that all of these tensors have, if there is one."""
    types = {str(getattr(value, "dtype", None)) for value in values}
    return next((name for name in ("float16", "bfloat16") if types == {f"torch.{name}"}), None)


def with_given(dataset: Dataset, **form: Any) -> Dataset:
    """Record more of the form in which the samples were given, if a torch model will want it."""
    if dataset.given is None:
        return dataset
    return replace(dataset, given=dataset.given._replace(**form))


def assemble(arrays: Mapping[str, Any], request: Request, labels: Labels | None) -> Dataset:
    """Check ``x`` and ``y``, any ``x_test`` and ``y_test``, and any owners, against each other."""
    tested = "x_test" in arrays or "y_test" in arrays
    xs, ys = [], []
    for x_name, y_name in [("x", "y"), ("x_test", "y_test")][: 1 + tested]:
        if x_name not in arrays or y_name not in arrays:
            raise DataError(f"{x_name} and {y_name} go together; give both.")
        xs.append(_features(arrays[x_name], x_name, request.as_given))
        ys.append(_targets(arrays[y_name], y_name, len(xs[-1]), request.as_given))
    flat = False
    if not isinstance(xs[0], Lazy):
        _require_same_shape(xs, "x")
        xs, flat = [x.astype(np.result_type(*xs), copy=False) for x in xs], arrays["x"].ndim == 1
    _require_same_shape(ys, "y")
    if (ys[0].dtype.kind == "U") != (ys[-1].dtype.kind == "U"):
        raise DataError("y and y_test must both be text, or both be numbers.")
    count = len(xs[0])
    targets, of_labels = _reconciled(np.concatenate(ys), labels, "labels")
    y, classes = _encoded(targets, request, count)
    owners, of_owners = None, ""
    if (name := request.owner_column) is not None:
        names, of_owners = _reconciled(_column(arrays[name], name, count), labels, "owners' names")
        owners = encode_owners(names, lambda row: f"{name}[{row}]")
    dataset = Dataset(
        train=Samples(xs[0], y[:count], owners),
        test=Samples(xs[1], y[count:]) if tested else None,
        classes=classes,
    )
    if request.as_given:
        dataset = replace(dataset, given=Given(flat, targets.dtype, arrays["y"].shape[1:]))
    return labelled(add_note(dataset, of_labels, of_owners), targets)


def _encoded(targets: Array, request: Request, count: int) -> tuple[Array, tuple[str, ...] | None]:
    if targets.ndim > 1:
        return targets, None
    classify = request.classify
    if request.as_given and classify is None and targets.dtype.kind != "U":
        classify = False if (targets == targets[0]).all() else None  # a target that is not used
    return encode_targets(
        targets, classify, lambda row: f"y[{row}]" if row < count else f"y_test[{row - count}]"
    )


def _require_same_shape(parts: list[Any], name: str) -> None:
    first, last = parts[0].shape[1:], parts[-1].shape[1:]
    if first != last:
        raise DataError(f"samples have shape {first} in {name}, {last} in {name}_test.")


def _reconciled(values: Array, labels: Labels | None, what: str) -> tuple[Array, str]:
    if values.dtype.kind != "U":
        return values, ""
    names, note = reconcile(values.tolist(), labels, what)
    return np.array(names), note


def _features(values: Any, name: str, as_given: bool) -> Any:
    if isinstance(values, Lazy):
        return values
    if values.ndim == 0 or values.size == 0:
        raise DataError(f"{name} has shape {values.shape}; it needs one row of features a sample.")
    dtype = _real(values, name, "features")
    if not as_given:
        dtype = np.dtype(np.float32 if dtype == np.float32 else np.float64)
    x = np.ascontiguousarray(values, dtype=dtype)
    if not as_given and (gap := describe_gap(x, name)):  # a torch model may know what to do
        raise DataError(f"{gap[1]}. Mend or remove the sample.")
    return x[:, None] if x.ndim == 1 else x


def describe_gap(values: Array, name: str) -> tuple[int, str] | None:
    """The first sample with a value that is not finite, and that value's place in words."""
    if (finite := np.isfinite(values)).all():
        return None
    index = list(map(int, np.unravel_index(np.argmin(finite), values.shape)))
    return index[0], f"{name}{index} is {values[*index]}"


def _targets(values: Array, name: str, count: int, as_given: bool) -> Array:
    if not as_given or values.shape[:1] != (count,):
        return _column(values, name, count)
    if math.prod(values.shape[1:]) == 1:
        return _column(values.reshape(count), name, count)
    return values.astype(_real(values, name, "targets of this shape"), copy=False)


def _real(values: Array, name: str, what: str) -> np.dtype[Any]:
    """The type of the values, as one that torch has too."""
    if values.dtype.kind == "O":
        _require(values, name, (numbers.Real, np.bool_), "a number")
    elif values.dtype.kind not in "biuf":
        raise DataError(f"{name} holds values of type {values.dtype}; {what} are real numbers.")
    usual = values.dtype.kind != "O" and values.dtype.itemsize <= 8
    return values.dtype.newbyteorder("=") if usual else np.dtype(np.float64)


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
