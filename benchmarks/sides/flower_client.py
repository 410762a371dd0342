"""A Flower client for least squares. In a module of its own, so its actor keeps the shards."""

from functools import cache

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

app = ClientApp()


@cache
def _shard(data: str, worker: int) -> tuple[np.ndarray, np.ndarray]:
    with np.load(data) as arrays:
        own = arrays["owner"] == worker
        return arrays["x"][own], arrays["y"][own]


@app.train()
def train(message: Message, context: Context) -> Message:
    """One local step. The median of such models is one step along the median gradient."""
    config, node = message.content["config"], context.node_config
    a, y = _shard(config["data"], node["partition-id"])
    [x] = message.content["arrays"].to_numpy_ndarrays()
    gradient = 2 * node["num-partitions"] * ((a @ x - y) @ a)
    content = {
        "arrays": ArrayRecord([x - config["gamma"] * gradient]),
        "metrics": MetricRecord({"num-examples": len(y)}),
    }
    return Message(RecordDict(content), reply_to=message)
