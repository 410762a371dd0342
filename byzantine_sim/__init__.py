"""A parameter-server simulator for studying attacks on communication links.

import byzantine_sim as bs

result = bs.run("paper-linear", overrides={"link.p": 0.1})
result.trials[0].x, result.trials[0].metrics["loss"]
"""

import lazy_loader

# __init__.pyi lists the names. Each is imported on first use: `--help` and every actor import this
# package, and need little of it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
