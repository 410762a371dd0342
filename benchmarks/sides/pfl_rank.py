"""One process of pfl's FederatedAveraging, which is handed the batches that we draw."""

import json
import os
import sys
from itertools import count
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
from pfl.aggregate.simulate import SimulatedBackend
from pfl.algorithm.base import NNAlgorithmParams
from pfl.algorithm.federated_averaging import FederatedAveraging
from pfl.callback.base import TrainingProcessCallback
from pfl.data.dataset import Dataset
from pfl.data.federated_dataset import FederatedDataset
from pfl.hyperparam.base import NNTrainHyperParams
from pfl.metrics import Metrics
from pfl.model.pytorch import PyTorchModel
from torch.nn.functional import nll_loss
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from benchmarks.work.modules import Cnn


class Trainable(Cnn):
    def loss(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return nll_loss(self(x), y.long())

    def metrics(self, x: torch.Tensor, y: torch.Tensor) -> dict[str, Any]:
        return {}


class Clock(TrainingProcessCallback):
    def __init__(self) -> None:
        self.marks: list[float] = []

    def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Metrics]:
        self.marks.append(perf_counter())
        return False, Metrics()


def train(data: str, script: str, batch: int, rate: float, save: str) -> None:
    with np.load(data) as arrays, np.load(script) as plan:
        x, y, start, batches = arrays["x"], arrays["y"], plan["start"], plan["batches"]
    workers, rounds, _ = batches.shape
    network, turns = Trainable(), count()
    vector_to_parameters(torch.from_numpy(start), network.parameters())

    def samples(turn: int) -> Dataset:
        picks = batches[turn % workers, turn // workers]
        return Dataset((x[picks], y[picks]))

    clock = Clock()
    FederatedAveraging().run(
        algorithm_params=NNAlgorithmParams(
            central_num_iterations=rounds,
            evaluation_frequency=rounds,  # so only in the first round, which is not timed
            train_cohort_size=workers,
            val_cohort_size=0,
        ),
        backend=SimulatedBackend(FederatedDataset(samples, lambda: next(turns)), None),
        model=PyTorchModel(network, torch.optim.SGD, torch.optim.SGD(network.parameters(), lr=1)),
        model_train_params=NNTrainHyperParams(
            local_num_epochs=1, local_learning_rate=rate, local_batch_size=batch
        ),
        callbacks=[clock],
        send_metrics_to_platform=False,
    )
    if os.environ["RANK"] == "0":
        np.save(save, parameters_to_vector(network.parameters()).detach().numpy())
        seconds = (clock.marks[-1] - clock.marks[0]) / (rounds - 1)
        Path(save).with_suffix(".seconds").write_text(str(seconds))
    if torch.distributed.is_initialized():
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()


if __name__ == "__main__":
    train(**json.loads(sys.argv[1]))
