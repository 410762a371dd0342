"""Which node each worker actor goes to. Ray would wait for ever for one that does not fit."""

import math
import socket
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import compress
from typing import Any

import ray

from byzantine_sim.errors import InputError
from byzantine_sim.simulation.plan import Plan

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


def place(
    plans: Sequence[Plan], resources: dict[str, float] | None, most: int, actors: int | None = None
) -> list[Placement]:
    """Spread over the nodes in proportion to their room. By default, one actor for each CPU."""
    nodes, resources, gpu = live_nodes(), resources or {}, any(plan.gpu for plan in plans)
    wanted = {"CPU": 1.0, **({"GPU": 1.0} if gpu else {}), **resources}
    room = {node: _room(offered, wanted) for node, offered in nodes.items()}
    total = sum(room.values())
    count = min(actors or total, most)
    if 0 < total < count:
        # More actors than the defaults make room for: they share the CPUs or the GPUs.
        crowding = math.ceil(count / total)
        shares = {key: math.floor(1e4 / crowding) / 1e4 for key in wanted.keys() - resources.keys()}
        wanted |= shares
        room = {node: _room(offered, wanted) for node, offered in nodes.items()}
    if not 0 < count <= sum(room.values()):
        asked = ", ".join(f"{amount:g} {key}" for key, amount in wanted.items())
        has = ", ".join(f"{sum(n.get(key, 0) for n in nodes.values()):g} {key}" for key in wanted)
        raise InputError(
            f"engine: too few resources for {max(count, 1)} worker actors of {asked} each. The "
            f"cluster has {has} on {len(nodes)} nodes. Lower engine.actors or engine.resources, "
            "or add nodes."
        )
    turns = sorted((i / size, node) for node, size in room.items() for i in range(size))[:count]
    sharing = Counter(node for _, node in turns)
    return [
        Placement(node, wanted, max(1, int(nodes[node].get("CPU", 1)) // sharing[node]))
        for _, node in turns
    ]


def require_vacant(placements: Sequence[Placement]) -> None:
    """What the cluster has may be held by another job, for any length of time."""
    needed = {key: each * len(placements) for key, each in placements[0].resources.items()}
    deadline = time.monotonic() + _VACANCY_SECONDS
    while True:
        free: dict[str, float] = ray.available_resources()
        lacking = [key for key in needed if free.get(key, 0) + 1e-6 < needed[key]]
        if not lacking:
            return
        if time.monotonic() > deadline:
            key = lacking[0]
            raise InputError(
                f"engine: too few resources: the run needs {needed[key]:g} {key}, and "
                f"{free.get(key, 0):g} are free. The rest is in use by another job: wait for it, "
                "or lower engine.actors or engine.resources."
            )
        time.sleep(0.05)


def _room(offered: dict[str, float], wanted: dict[str, float]) -> int:
    fits = [offered.get(key, 0) / amount for key, amount in wanted.items() if amount]
    return int(min(fits, default=max(offered.get("CPU", 0), 1) * 100) + 1e-9)
