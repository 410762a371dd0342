"""The repetition code: each message is sent several times, and a link's row is their median."""

from collections.abc import Sequence

import numpy as np

from byzantine_sim.numerics.vectors import Array
from byzantine_sim.server.aggregation.order_statistics import median

Copies = tuple[Array, Array]  # the rows that one round has left after screening, and their workers


def decoded(rounds: Sequence[Copies]) -> Copies:
    """For each worker that was heard, the median of its copies in every coordinate."""
    rows, senders = (np.concatenate(part) for part in zip(*rounds, strict=True))
    order = np.argsort(senders, kind="stable")
    workers, firsts, counts = np.unique(senders[order], return_index=True, return_counts=True)
    medians = np.empty((len(workers), rows.shape[1]), rows.dtype)
    for count in np.unique(counts).tolist():  # the workers with equally many, side by side
        alike = counts == count
        copies = rows[order[firsts[alike] + np.arange(count)[:, None]]]
        medians[alike] = median(copies.reshape(count, -1)).reshape(-1, rows.shape[1])
    return medians, workers
