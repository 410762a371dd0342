"""The networks as a user would write them: those of ByzFL, layer for layer."""

from torch import Tensor, nn
from torch.nn import functional


class Mlp(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.last = nn.Linear(784, 100), nn.Linear(100, 10)

    def forward(self, x: Tensor) -> Tensor:
        return functional.log_softmax(self.last(functional.relu(self.hidden(x.view(-1, 784)))), 1)


class Cnn(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 20, 5), nn.Conv2d(20, 50, 5)
        self.hidden, self.last = nn.Linear(800, 500), nn.Linear(500, 10)

    def forward(self, x: Tensor) -> Tensor:
        x = functional.max_pool2d(functional.relu(self.first(x)), 2)
        x = self.drop(functional.max_pool2d(functional.relu(self.second(x)), 2), 0.25)
        x = self.drop(functional.relu(self.hidden(x.view(-1, 800))), 0.5)
        return functional.log_softmax(self.last(x), 1)

    def drop(self, x: Tensor, p: float) -> Tensor:
        return x


class DropoutCnn(Cnn):
    def drop(self, x: Tensor, p: float) -> Tensor:
        return functional.dropout(x, p, self.training)
