"""The data sets of a run. Trials share them, and a long sweep over seeds does not keep them all."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from byzantine_sim.data.dataset import Dataset
from byzantine_sim.scenario.nesting import is_live

_KEPT_BYTES = 2**30
_SOURCE_WITH = {
    "x": "arrays",
    "train": "torch-dataset",
    "clients": "torch-dataset",
    "frame": "frame",
}


def data_table(spec: Any) -> Any:
    """``data`` as a table with a name, also when it is a pair of arrays, a Dataset or a frame."""
    if isinstance(spec, list) and len(spec) == 2:
        return {"name": "arrays", "x": spec[0], "y": spec[1]}
    if is_live(spec):
        return data_table({"frame" if hasattr(spec, "iloc") else "train": spec})
    if isinstance(spec, dict) and is_live(spec.get("name")):  # one whose other keys were then set
        return data_table(spec["name"]) | {key: spec[key] for key in spec.keys() - {"name"}}
    if isinstance(spec, dict) and "name" not in spec:
        for key in filter(spec.__contains__, _SOURCE_WITH):
            return {"name": _SOURCE_WITH[key], **spec}
    return spec


def bytes_of(data: Dataset | None) -> int:
    parts = (data.train, data.test, data.validation) if data else ()
    return sum(part.x.nbytes + part.y.nbytes for part in parts if part)


class Library:
    def __init__(self) -> None:
        self._makers: dict[str, Callable[[], Dataset | None]] = {}
        self._kept: OrderedDict[str, Dataset | None] = OrderedDict()
        self._bytes = 0

    def offer(self, key: str, make: Callable[[], Dataset | None]) -> None:
        self._makers.setdefault(key, make)

    def fetch(self, key: str) -> Dataset | None:
        if key not in self._kept:
            data = self._makers[key]()
            self._bytes += bytes_of(data)
            while self._kept and self._bytes > _KEPT_BYTES:
                self._bytes -= bytes_of(self._kept.popitem(last=False)[1])
            self._kept[key] = data
        self._kept.move_to_end(key)
        return self._kept[key]
