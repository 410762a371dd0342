"""Makes a user's function or object behave as a built-in component does.

A plug-in is given read-only copies, and its result is checked and copied. An object's attributes
are kept in the component's ``state``, so each trial has its own and checkpoints hold them.
"""

import copy
import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from byzantine_sim.data.dataset import Dataset
from byzantine_sim.errors import InputError, PluginError
from byzantine_sim.link.interception import Attack, Interception
from byzantine_sim.numerics.vectors import Array, lent
from byzantine_sim.plugins.fingerprint import fingerprint
from byzantine_sim.server.aggregation import Context, PreStep, Rule
from byzantine_sim.server.domains import Domain
from byzantine_sim.server.optimizers import StepContext


def checked(name: str, result: Any, like: Array, *shapes: tuple[int, ...]) -> Array:
    """``result`` as a new array of ``like``'s dtype, if it has one of the shapes."""
    wanted = " or ".join(map(str, shapes))
    array = np.asarray(result.detach().cpu() if hasattr(result, "detach") else result)
    if array.dtype.kind not in "fiub":
        got = type(result).__name__
        raise PluginError(f"{name} returned {got}, and must return real numbers of shape {wanted}.")
    if array.shape not in shapes:
        raise PluginError(f"{name} returned shape {array.shape}, and must return shape {wanted}.")
    return array.astype(like.dtype, order="C")


def second_argument(function: Callable[..., Any]) -> str | None:
    """The name of a second positional parameter that is required, or is named for what we give."""
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (TypeError, ValueError, IndexError):
        return None
    wanted = second.default is second.empty or second.name in ("context", "f", "worker")
    return second.name if wanted and second.kind <= second.POSITIONAL_OR_KEYWORD else None


def declared(thing: Any, name: str, default: bool) -> bool:
    """An attribute that the user set on a plug-in. Binding its parameters does not hide it."""
    if isinstance(thing, functools.partial) and not hasattr(thing, name):
        return declared(thing.func, name, default)
    return bool(getattr(thing, name, default))


class Plugin:
    def __init__(self, name: str, thing: Any) -> None:
        if not callable(thing):
            raise InputError(f"{name} cannot be called. Give a function, or a class with __call__.")
        self.name, self.thing = name, thing
        self._second = second_argument(thing)
        stateless = inspect.isroutine(thing) or isinstance(thing, functools.partial | np.ufunc)
        self._has_attributes = not stateless and bool(hasattr(thing, "__dict__"))

    def invoke(self, state: dict[str, Any], *arguments: Any, method: str = "__call__") -> Any:
        arguments = arguments if self._second else arguments[:1]
        if not self._has_attributes:
            return getattr(self.thing, method)(*arguments)
        own = copy.copy(self.thing)
        kept = state.get("_attributes")
        vars(own).update(self._fresh() if kept is None else kept)
        result = getattr(own, method)(*arguments)
        # Functions that the object was made with need no saving. Any that it makes later do.
        made_with = vars(self.thing)
        state["_attributes"] = {
            key: value
            for key, value in vars(own).items()
            if not (inspect.isroutine(value) and value is made_with.get(key))
        }
        return result

    def _fresh(self) -> dict[str, Any]:
        attributes = vars(self.thing).items()
        return copy.deepcopy({key: v for key, v in attributes if not inspect.isroutine(v)})


class _PluginStage(Plugin):
    @property
    def remembers(self) -> bool:
        return declared(self.thing, "remembers", False)

    def scratch_bytes(self, n: int, d: int, itemsize: int) -> int:
        return 2 * n * d * itemsize  # its copy of the rows, and as much again for its own work

    def _result(self, rows: Array, context: Context) -> Any:
        context.workers = lent(np.asarray(context.workers))
        if context.weights is not None:
            context.weights = lent(context.weights)
        second = context.f if self._second == "f" else context
        return self.invoke(context.state, lent(rows), second)


class PluginRule(_PluginStage, Rule):
    def __call__(self, rows: Array, context: Context) -> Array:
        result = self._result(rows, context)
        return checked(self.name, result, rows, rows.shape[1:])


class PluginPreStep(_PluginStage, PreStep):
    @property
    def reads_f(self) -> bool:
        return self._second is not None

    def __call__(self, rows: Array, context: Context) -> Array:
        result = self._result(rows, context)
        height = len(result) if np.ndim(result) == 2 and len(result) else len(rows)
        return checked(self.name, result, rows, (height, rows.shape[1]))


class PluginOptimizer(Plugin):
    def __call__(self, h: Array, context: StepContext) -> Array:
        result = self.invoke(context.state, lent(h), replace(context, x=lent(context.x)))
        return checked(self.name, result, h, h.shape)


class PluginAttack(Plugin, Attack):
    def __init__(self, name: str, thing: Any) -> None:
        super().__init__(name, thing)
        self.downlink = declared(thing, "downlink", True)
        self.needs_optimum = declared(thing, "needs_optimum", False)
        self.rehearses = declared(thing, "rehearses", False)
        self.observes = hasattr(thing, "observe")

    @property
    def rehearsals(self) -> int:
        return 10 if self.rehearses else 0  # a guess, which only decides what is run first

    def __call__(self, view: Interception) -> Array | None:
        result = self.invoke(view.state, _guarded(view))
        if result is None:
            return None
        return checked(self.name, result, view.x, view.x.shape, (view.count, len(view.x)))

    def observe(self, view: Interception) -> None:
        self.invoke(view.state, _guarded(view), method="observe")


def _guarded(view: Interception) -> Interception:
    start, optimum = view.known.start, view.known.optimum
    known = replace(
        view.known, start=lent(start), optimum=None if optimum is None else lent(optimum)
    )
    view = replace(view, known=known, server_state=None)
    arrays = {k: lent(v) for k, v in vars(view).items() if isinstance(v, np.ndarray)}
    return replace(view, **arrays)  # type: ignore[arg-type]


class PluginTrigger(Plugin):
    """A function of one sample's inputs. It keeps no state, since many processes call it."""

    def __call__(self, inputs: Any) -> Any:
        stamped = self.thing(inputs)
        if stamped is None:
            raise PluginError(f"{self.name} returned None, and must return the stamped inputs.")
        return stamped

    def on_row(self, row: Array, as_tensor: bool) -> Array:
        """For samples that are stored as an array, whose shape and dtype must stay."""
        given: Any = row.copy()
        if as_tensor:
            import torch

            given = torch.from_numpy(given)
        result = self(given)
        stamped = checked(self.name, result, row, row.shape)
        if row.dtype.kind != "f" and not np.array_equal(stamped, np.asarray(result)):
            raise PluginError(
                f"{self.name} returned values that the data's {row.dtype} cannot hold."
            )
        return stamped


class PluginStep(Plugin):
    def __call__(self, t: int) -> float:
        state: dict[str, Any] = {}
        gamma = self.invoke(state, t)
        if t == 1 and state and fingerprint(state["_attributes"]) != fingerprint(self._fresh()):
            raise PluginError(f"{self.name} changes when called. A step must depend on t alone.")
        if not isinstance(gamma, int | float | np.floating) or not 0 <= gamma < math.inf:
            raise PluginError(
                f"{self.name} returned {gamma!r}, and must return a positive number or 0."
            )
        return float(gamma)


class PluginPartition(Plugin):
    def __call__(self, data: Dataset, count: int, rng: np.random.Generator) -> list[Array]:
        parts = [np.asarray(part, int) for part in self.thing(data, count, rng)]
        complete = np.array_equal(np.sort(np.concatenate(parts)), np.arange(len(data.train)))
        if len(parts) != count or not complete or not all(map(len, parts)):
            raise ValueError(f"{self.name} must share out every sample once, in {count} parts")
        return parts


@dataclass(frozen=True)
class PluginDomain(Domain):
    name: str
    thing: Any

    def project(self, x: Array) -> Array:
        projection = getattr(self.thing, "project", self.thing)
        return checked(self.name, projection(lent(x)), x, x.shape)

    def diameter(self, dimension: int) -> float:
        return float(getattr(self.thing, "diameter", math.inf))
