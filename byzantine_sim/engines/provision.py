"""Finds a run room on the cluster, grown if need be, and refuses one that it cannot hold."""

import logging
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from byzantine_sim.engines import autoscaler, placement
from byzantine_sim.engines.placement import Placement
from byzantine_sim.engines.remote import await_start
from byzantine_sim.errors import InputError, located
from byzantine_sim.scenario import limits
from byzantine_sim.scenario.sections import EngineSettings
from byzantine_sim.simulation.plan import Plan

log = logging.getLogger("byzantine_sim")


class Provider:
    """``private`` is whether the cluster is the run's own, on a machine that has been checked."""

    def __init__(self, settings: EngineSettings, private: bool) -> None:
        self._settings, self._private = settings, private
        self._checked: set[str] = set()

    def actors(self, plans: Sequence[Plan]) -> list[Placement]:
        most, asked = max(plan.master.workers for plan in plans), self._settings.actors
        wanted = self._wanted(plans)
        count = min(asked or placement.capacity(wanted) or 1, most)
        nodes = self._grow(wanted, count)
        if nodes is not None and (len(nodes) == count or (nodes and not asked)):
            placements = placement.on(nodes, wanted, placement.live_nodes())
        else:
            placements = self._place(wanted, most, asked, grew=nodes is not None)
        placement.require_vacant(placements)
        self._check(plans)
        return placements

    def tasks(self, plans: Sequence[Plan]) -> list[Placement]:
        """As many as could run at once. Tasks can queue, so it is enough that one is vacant."""
        wanted = self._wanted(plans)
        nodes = self._grow(wanted, min(self._settings.tasks or 1, len(plans)))
        placements = self._place(wanted, len(plans), None, grew=nodes is not None)
        placement.require_vacant(placements[:1])
        self._check(plans)
        return placements

    def require_room_for_a_task(self, plans: Sequence[Plan]) -> None:
        """After a loss. Ray would queue a task for ever if the last node for it is gone."""
        wanted = self._wanted(plans)
        if not placement.capacity(wanted):
            self._place(wanted, 1, None, grew=self._grow(wanted, 1) is not None)

    def _wanted(self, plans: Sequence[Plan]) -> dict[str, float]:
        gpu = {"GPU": 1.0} if any(plan.gpu for plan in plans) else {}
        return {"CPU": 1.0, **gpu, **(self._settings.resources or {})}

    def _grow(self, wanted: dict[str, float], count: int) -> list[str] | None:
        if self._private or placement.is_vacant(wanted, count):
            return None
        nodes = autoscaler.grow(wanted, count, self._settings.wait_seconds)
        if nodes and len(nodes) < count:
            log.warning("The autoscaler made room for %d of %d processes.", len(nodes), count)
        return nodes

    def _place(
        self, wanted: dict[str, float], most: int, asked: int | None, grew: bool
    ) -> list[Placement]:
        shared = wanted.keys() - (self._settings.resources or {}).keys()
        try:
            return placement.place(wanted, shared, most, asked)
        except InputError as error:
            if not grew:
                raise
            patience = self._settings.wait_seconds
            raise InputError(
                f"{error} Its autoscaler added too few: it is at its limit, has no type of node "
                f"that fits, or needs more than engine.wait_seconds = {patience:g}."
            ) from None

    def _check(self, plans: Sequence[Plan]) -> None:
        if self._private:
            return
        nodes = placement.live_nodes()
        if len(nodes) > 1 or self._settings.address:
            _require_same_version([node for node in nodes if node not in self._checked])
            self._checked.update(nodes)
        largest = max(n.get("memory", 0) + n.get("object_store_memory", 0) for n in nodes.values())
        with located("engine"):
            needed = max(plan.round_bytes for plan in plans)
            limits.require_memory(needed, largest, "the cluster's largest node")


def _require_same_version(nodes: Sequence[str]) -> None:
    """Every node needs this version of the package, or its numbers could differ."""

    def installed() -> str | None:  # nested, so that it travels without the package
        import importlib.metadata

        try:
            return importlib.metadata.version("byzantine-sim")
        except importlib.metadata.PackageNotFoundError:
            return None

    ask: Any = ray.remote(installed)
    calls = [
        ask.options(
            num_cpus=0, scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=True)
        ).remote()
        for node in nodes
    ]
    await_start(calls)
    ours = version("byzantine-sim")
    for node, theirs in zip(nodes, ray.get(calls), strict=True):
        if theirs != ours:
            raise InputError(
                f"engine: version mismatch: this is byzantine-sim {ours}, and node {node[:8]} has "
                f"{theirs or 'none'}. Install the same version on every node."
            )
