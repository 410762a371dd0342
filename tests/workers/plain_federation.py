"""Federated training in plain PyTorch, written from the docs, for runs to be compared with."""

import copy

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import TensorDataset

SIZES, BATCH, STEPS, ROUNDS, GAMMA = (12, 20, 9, 16), 4, 3, 6, 0.1


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 8), *middle, nn.Tanh(), nn.Linear(8, 3)).double()


def clients():
    """Uneven shards, each with its own mix of three classes."""
    generator, made = torch.Generator().manual_seed(1), []
    for index, size in enumerate(SIZES):
        y = (torch.arange(size) % 2 + index) % 3
        x = torch.randn(size, 5, generator=generator) + 2 * torch.eye(3, 5)[y]
        made.append(TensorDataset(x.double(), y))
    return made


def scenario(model=None, **workers):
    return {
        "rounds": ROUNDS,
        "problem": {"name": "torch", "model": model or network()},
        "data": {"clients": clients()},
        "workers": {"weighting": "fedavg", "batch_size": BATCH, "local_steps": STEPS} | workers,
        "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": GAMMA}},
    }


def batches_of(worker, t, epochs=None, seed=0):
    x, y = clients()[worker].tensors

    def order(epoch):
        return np.random.default_rng([seed, *b"batches", worker, epoch]).permutation(len(y))

    if epochs:
        orders = (order(epoch) for epoch in range((t - 1) * epochs, t * epochs))
        picks = [each[at : at + BATCH] for each in orders for at in range(0, len(y), BATCH)]
    else:
        places = (divmod(draw, len(y) // BATCH) for draw in range((t - 1) * STEPS, t * STEPS))
        picks = [order(epoch)[at * BATCH : (at + 1) * BATCH] for epoch, at in places]
    return [(x[rows], y[rows]) for rows in picks]


def asked_in(t, share):
    count = round(share * len(SIZES))
    return np.sort(np.random.default_rng([0, *b"sampling", t]).choice(len(SIZES), count, False))


def flat(model):
    return parameters_to_vector(model.parameters()).detach().clone()


def load(model, x):
    vector_to_parameters(x.clone(), model.parameters())


def steps(model, optimizer, batches):
    for x, y in batches:
        optimizer.zero_grad()
        cross_entropy(model(x), y).backward()
        optimizer.step()


def fedavg(make_trainer, model=None, share=1, epochs=None, forge=None, server=None):
    """Each worker has one model and one ``trainer(batches, t)`` for the whole run."""
    model = model or network()
    x, models = flat(model), [copy.deepcopy(model) for _ in SIZES]
    trainers = [make_trainer(own, worker) for worker, own in enumerate(models)]
    for t in range(1, ROUNDS + 1):
        asked, changes = asked_in(t, share), []
        for worker in asked:
            load(models[worker], x)
            trainers[worker](batches_of(worker, t, epochs), t)
            change = flat(models[worker]) - x
            changes.append(forge(worker, change) if forge else change)
        sizes = torch.tensor(SIZES).double()[asked]
        change = sizes / sizes.sum() @ torch.stack(changes)
        x = x + (server(change) if server else change)
    return x.numpy()


def scaffold(share=1, epochs=None, forge=None, forge_broadcast=None, rate=GAMMA):
    """Algorithm 1 of Karimireddy et al. with option II, in which workers count by their size."""
    model = network()
    x, sizes = flat(model), torch.tensor(SIZES).double()
    c, own = torch.zeros_like(x), [torch.zeros_like(x) for _ in SIZES]
    for t in range(1, ROUNDS + 1):
        asked, moves, changes = asked_in(t, share), [], []
        for worker in asked:
            start, heard = forge_broadcast(worker, x, c) if forge_broadcast else (x, c)
            y, batches = start, batches_of(worker, t, epochs)
            for inputs, labels in batches:
                load(model, y)
                g = torch.autograd.grad(cross_entropy(model(inputs), labels), model.parameters())
                y = y - rate * (parameters_to_vector(g) - own[worker] + heard)
            new = own[worker] - heard + (start - y) / (len(batches) * rate)
            sent = y - start, new - own[worker]
            move, change = forge(worker, *sent) if forge else sent
            own[worker] = new
            moves.append(move)
            changes.append(change)
        x = x + GAMMA / rate * sizes[asked] / sizes[asked].sum() @ torch.stack(moves)
        c = c + sizes[asked] / sizes.sum() @ torch.stack(changes)
    return x.numpy()
