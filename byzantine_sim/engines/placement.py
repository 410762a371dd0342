"""Which node each worker actor goes to. Ray would wait for ever for one that does not fit."""

import math
import socket
import time
from collections import Counter
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import compress
from typing import Any

import ray

from byzantine_sim.errors import InputError

_ANSWER_SECONDS = 3
_VACANCY_SECONDS = 10  # time enough for stopped actors to give their resources back


@dataclass(frozen=True)
class Placement:
    node: str
    resources: dict[str, float]
    threads: int | None = None  # None: one for each core

    def options(self) -> dict[str, Any]:
        """The resources, as Ray's ``options`` takes them for an actor or a task."""
        custom = dict(self.resources)
        named = {"num_cpus": custom.pop("CPU"), "num_gpus": custom.pop("GPU", 0)}
        return {**named, "memory": custom.pop("memory", None), "resources": custom}


def live_nodes() -> dict[str, dict[str, float]]:
    nodes: list[dict[str, Any]] = ray.nodes()  # type: ignore[no-untyped-call]
    nodes = [node for node in nodes if node["Alive"]]
    if len(nodes) > 1:  # Ray lists a lost node as alive until it has missed several heartbeats
        with ThreadPoolExecutor(32) as pool:
            nodes = list(compress(nodes, pool.map(_answers, nodes)))
    return {node["NodeID"]: node["Resources"] for node in nodes}


def _answers(node: dict[str, Any]) -> bool:
    address = node["NodeManagerAddress"], node["NodeManagerPort"]
    try:
        socket.create_connection(address, _ANSWER_SECONDS).close()
    except OSError:
        return False
    return True


def capacity(wanted: dict[str, float]) -> int:
    """For how many such processes the live nodes have room, vacant or not."""
    return sum(_room(offered, wanted) for offered in live_nodes().values())


def is_vacant(wanted: dict[str, float], count: int) -> bool:
    return capacity(wanted) >= count and not _lacking(wanted, count)


def place(
    wanted: dict[str, float], shared: Collection[str], most: int, actors: int | None
) -> list[Placement]:
    """Spread over the nodes in proportion to their room. By default, as many as fit. If that is
    fewer than ``actors``, they share those resources that may be ``shared``.
    """
    nodes = live_nodes()
    room = {node: _room(offered, wanted) for node, offered in nodes.items()}
    total = sum(room.values())
    count = min(actors or total, most)
    if 0 < total < count:
        crowding = math.ceil(count / total)
        wanted = wanted | dict.fromkeys(shared, math.floor(1e4 / crowding) / 1e4)
        room = {node: _room(offered, wanted) for node, offered in nodes.items()}
    if not 0 < count <= sum(room.values()):
        asked = ", ".join(f"{amount:g} {key}" for key, amount in wanted.items())
        has = ", ".join(f"{sum(n.get(key, 0) for n in nodes.values()):g} {key}" for key in wanted)
        aside = ", and no share of a GPU spans two devices" * (0 < wanted.get("GPU", 0) < 1)
        raise InputError(
            f"engine: too few resources for {max(count, 1)} worker actors of {asked} each. The "
            f"cluster has {has} on {len(nodes)} nodes{aside}. "
            "Lower engine.actors or engine.resources, or add nodes."
        )
    turns = sorted((i / size, node) for node, size in room.items() for i in range(size))[:count]
    return on([node for _, node in turns], wanted, nodes)


def on(
    chosen: Sequence[str], wanted: dict[str, float], nodes: dict[str, dict[str, float]]
) -> list[Placement]:
    """One on each of the ``chosen`` nodes, whose cores those on the same node share out."""
    sharing = Counter(chosen)
    cores = {node: int(nodes.get(node, {}).get("CPU", 1)) for node in sharing}
    return [Placement(node, wanted, max(1, cores[node] // sharing[node])) for node in chosen]


def require_vacant(placements: Sequence[Placement]) -> None:
    """What the cluster has may be held by another job, for any length of time."""
    wanted, count = placements[0].resources, len(placements)
    deadline = time.monotonic() + _VACANCY_SECONDS
    while lacking := _lacking(wanted, count):
        if time.monotonic() > deadline:
            key, free = lacking
            raise InputError(
                f"engine: too few resources: the run needs {wanted[key] * count:g} {key}, and "
                f"{free:g} are free. The rest is in use by another job: wait for it, "
                "or lower engine.actors or engine.resources."
            )
        time.sleep(0.05)


def _lacking(wanted: dict[str, float], count: int) -> tuple[str, float] | None:
    """A resource of which too little is free, and how much is."""
    free: dict[str, float] = ray.available_resources()
    short = (key for key, each in wanted.items() if free.get(key, 0) + 1e-6 < each * count)
    return next(((key, free.get(key, 0)) for key in short), None)


def _room(offered: dict[str, float], wanted: dict[str, float]) -> int:
    fits = [offered.get(key, 0) / amount for key, amount in wanted.items() if amount]
    if 0 < (share := wanted.get("GPU", 0)) < 1:
        fits.append(offered.get("GPU", 0) * int(1 / share + 1e-9))
    return int(min(fits, default=max(offered.get("CPU", 0), 1) * 100) + 1e-9)
