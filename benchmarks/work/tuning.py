"""A user's own training: a loop with AdamW, and adapters on a frozen base of 100 MB."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

WIDTH, _LAYERS, _RANK = 1024, 24, 4


def train(model: nn.Module, batches: Iterable[Any], worker: Any) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)
    for x, y in batches:
        optimizer.zero_grad()
        worker.loss(model(x), y).backward()
        optimizer.step()


class _Adapted(nn.Module):
    def __init__(self, pretrained: torch.Generator) -> None:
        super().__init__()
        base = torch.empty(WIDTH, WIDTH).normal_(std=0.01, generator=pretrained)
        self.base = nn.Parameter(base, requires_grad=False)
        self.down = nn.Parameter(torch.randn(_RANK, WIDTH) / WIDTH)
        self.up = nn.Parameter(torch.zeros(WIDTH, _RANK))

    def forward(self, x: Tensor) -> Tensor:
        return x + (x @ self.base.t() + x @ self.down.t() @ self.up.t()).tanh()


def adapted() -> nn.Module:
    """The base is the same for every seed, as a pretrained one is, and is made on every call."""
    pretrained = torch.Generator().manual_seed(0)
    return nn.Sequential(*(_Adapted(pretrained) for _ in range(_LAYERS)), nn.Linear(WIDTH, 3))
