"""Nodes in network namespaces of their own, one of which loses its cable mid-run.

The head's namespace is new too and holds the bridge, so nothing here has a route off the machine,
and the machine's own network is not touched.
"""

import os
import secrets
import shutil
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

HEAD, PORT = "10.77.0.1", 6379


class Namespace:
    """It lasts as long as the processes in it."""

    def __init__(self, shell, parent=None):
        self._shell = shell
        inside = parent.enter if parent else ()
        holder = shell.spawn(*inside, "unshare", "--net", "sleep", 3600)
        self.pid, self.enter = holder.pid, ("nsenter", f"--target={holder.pid}", "--net")
        name = Path(f"/proc/{self.pid}/comm")
        shell.wait_until(lambda: name.read_text() == "sleep\n", holder)
        self.ip("link set lo up")

    def ip(self, command):
        return self._shell.check(*self.enter, "ip", *command.split())


@pytest.fixture
def network(shell):
    if os.geteuid() != 0 or not all(map(shutil.which, ("ip", "nsenter", "unshare"))):
        pytest.skip("needs root, iproute2 and util-linux")
    if shell.call("unshare", "--net", "true").returncode:
        pytest.skip("network namespaces are not allowed here")
    outer = Namespace(shell)
    outer.ip("link add switch type bridge")
    outer.ip(f"address add {HEAD}/24 dev switch")
    outer.ip("link set switch up")
    hosts = {HEAD: outer}
    for number in 2, 3:
        address = f"10.77.0.{number}"
        hosts[address] = inner = Namespace(shell, outer)
        outer.ip(f"link add cable{number} type veth peer name eth0 netns {inner.pid}")
        outer.ip(f"link set cable{number} master switch up")
        inner.ip(f"address add {address}/24 dev eth0")
        inner.ip("link set eth0 up")
    for host in hosts.values():
        assert [route.split()[0] for route in host.ip("route").splitlines()] == ["10.77.0.0/24"]
    return hosts


def test_a_node_that_is_cut_off_changes_nothing(network, shell, survives, deploy):
    shell.environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex()}
    head = ("--head", f"--port={PORT}", "--num-cpus=0", "--include-dashboard=false")
    worker = (f"--address={HEAD}:{PORT}", "--num-cpus=1")
    for address, host in network.items():
        folder = shell.folder / address[-1]
        node = shell.spawn(
            # Given its address, a node listens there; the wrapper stops it looking for another.
            *(*host.enter, sys.executable, deploy / "loopback_ray.py", "start", "--block"),
            *(f"--node-ip-address={address}", f"--temp-dir={folder}"),
            *(f"--object-store-memory={2**28}", *(head if address == HEAD else worker)),
            RAY_OBJECT_STORE_ALLOW_SLOW_STORAGE="1",
        )
        shell.wait_until((folder / "ray_current_cluster").exists, node)

    outer = network[HEAD]
    trial, said = survives(
        lambda: outer.ip("link set cable3 down"),
        2,
        f"--address={HEAD}:{PORT}",
        prefix=outer.enter,
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    )
    assert "Going on from the last checkpoint" in said
    [survivor] = trial["processes"]["workers"]
    assert survivor["node"] != trial["processes"]["master"]["node"]
