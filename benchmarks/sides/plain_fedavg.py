"""FedAvg around a user's training function, as one would write it without a simulator."""

from time import perf_counter
from types import SimpleNamespace

import numpy as np
import torch
from torch.nn.functional import nll_loss
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from benchmarks.sides.serving import serve
from benchmarks.work import modules
from benchmarks.work.tuning import train


def run(data: str, script: str, model: str, save: str) -> float:
    """Seconds per round after the first. Torch has its default threads, one for each core."""
    with np.load(data) as arrays, np.load(script) as plan:
        images, labels = torch.from_numpy(arrays["x"]), torch.from_numpy(arrays["y"])
        x, picks = torch.from_numpy(plan["start"]), torch.from_numpy(plan["batches"])
    network, worker, marks = getattr(modules, model)(), SimpleNamespace(loss=nll_loss), []
    for of_round in picks.transpose(0, 1):
        total = torch.zeros_like(x)
        for of_worker in of_round:
            vector_to_parameters(x.clone(), network.parameters())
            train(network, ((images[rows], labels[rows]) for rows in of_worker), worker)
            total += parameters_to_vector(network.parameters()).detach()
        x = total / len(of_round)
        marks.append(perf_counter())
    np.save(save, x.numpy())
    return (marks[-1] - marks[0]) / (len(marks) - 1)


if __name__ == "__main__":
    serve(run)
