"""Training with ByzFL's Client, Server and ByzantineClient. Each request goes on from the last."""

from time import perf_counter
from typing import Any

import numpy as np
import torch
from byzfl import ByzantineClient, Client, Server
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.sides.serving import serve

_MODELS = {"mlp": "fc_mnist", "cnn": "cnn_mnist"}


class Federation:
    def prepare(
        self, data: str, script: str, model: str, f: int, momentum: float, z: float, gamma: float
    ) -> None:
        with np.load(data) as arrays:
            train, test = (
                TensorDataset(torch.from_numpy(arrays[x]), torch.from_numpy(arrays[y]))
                for x, y in (("x", "y"), ("x_test", "y_test"))
            )
        with np.load(script) as arrays:
            start, batches = torch.from_numpy(arrays["start"]), arrays["batches"].tolist()
        network = {"model_name": _MODELS[model], "device": "cpu"}
        client = {
            **network,
            "loss_name": "NLLLoss",  # its models end in a log-softmax
            "LabelFlipping": False,
            "nb_labels": 10,
            "momentum": momentum,
            "store_per_client_metrics": False,
        }
        self._clients = [
            Client({**client, "training_dataloader": DataLoader(train, batch_sampler=own)})
            for own in batches
        ]
        self._adversary = ByzantineClient(
            {"name": "ALittleIsEnough", "f": f, "parameters": {"tau": z}}
        )
        self._server = Server(
            {
                **network,
                "test_loader": DataLoader(test, batch_size=500),
                "optimizer_name": "SGD",
                "learning_rate": gamma,
                "weight_decay": 0.0,
                "milestones": [],
                "learning_rate_decay": 1.0,
                "pre_agg_list": [{"name": "NNM", "parameters": {"f": f}}],
                "aggregator_info": {"name": "TrMean", "parameters": {"f": f}},
            }
        )
        self._server.set_parameters(start)

    def train(self, rounds: int) -> dict[str, float]:
        began, gradients = perf_counter(), 0.0
        for _ in range(rounds):
            model = self._server.get_dict_parameters()
            for client in self._clients:
                client.set_model_state(model)
            gradients -= perf_counter()
            for client in self._clients:
                client.compute_gradients()
            honest = [client.get_flat_gradients_with_momentum() for client in self._clients]
            gradients += perf_counter()
            self._server.update_model_with_gradients(honest + self._adversary.apply_attack(honest))
        return {"seconds": (perf_counter() - began) / rounds, "gradients": gradients / rounds}

    def accuracy(self, save: str) -> Any:
        np.save(save, self._server.get_flat_parameters().numpy())
        return self._server.compute_test_accuracy()


if __name__ == "__main__":
    federation = Federation()
    serve(federation.prepare, federation.train, federation.accuracy)
