"""The ``ray`` command, for nodes that listen on 127.0.0.1 only.

Ray has no option for this. With clusters enabled it swaps 127.0.0.1 for the machine's outward
address, with them disabled it starts nothing but a head, and given any other loopback address it
listens on every interface.
"""

import os

CLUSTERS = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # read on import, and on Linux too


def main() -> None:
    os.environ[CLUSTERS] = "1"
    from ray._private import services
    from ray.scripts import scripts

    os.environ[CLUSTERS] = "0"  # so the node's own processes look for no outward address either
    services.get_node_ip_address = lambda address=None: "127.0.0.1"
    scripts.main()  # type: ignore[no-untyped-call]


if __name__ == "__main__":
    main()
