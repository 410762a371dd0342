"""A backdoored run as one plain PyTorch loop. Of the package it knows only its random streams."""

import math

import numpy as np
import torch
from torch.nn.functional import cross_entropy

CLASSES, SIDE = 3, 10


def stream(seed, role, *key):
    return np.random.default_rng([seed, *role.encode(), *key])


def images(count=150):
    rng = np.random.default_rng(0)
    y = rng.integers(CLASSES, size=count)
    x = rng.random((count, 1, SIDE, SIDE)) / 2
    x[np.arange(count), 0, 5, y] = 1
    return {"x": x, "y": y}


def stamp(image, attack, worker=None):
    image = image.clone()
    if attack["name"] == "dba":
        for part, (row, column) in enumerate([(0, 0), (0, 6), (3, 0), (3, 6)]):
            if worker is None or worker % 4 == part:
                image[:, row, column : column + 4] = 1
    elif attack["name"] != "targeted-flip":
        image[:, -5:, -5:] = 1
    return image


class Plain:
    """Logistic regression with ``gd``, and ``mean``, ``fltrust`` or ``zeno``."""

    def __init__(self, scenario):
        self.seed, self.workers, self.server = (scenario[k] for k in ("seed", "workers", "server"))
        self.attack, data = scenario["link"]["attack"], scenario["data"]
        self.x, self.y, self.n = torch.tensor(data["x"]), data["y"], self.workers["count"]
        order = stream(self.seed, "holdout").permutation(len(self.y))
        self.test, train = np.sort(order[:30]), np.sort(order[30:])
        order, held = stream(self.seed, "root").permutation(120), self.server["root_samples"]
        root, train = train[np.sort(order[:held])], train[np.sort(order[held:])]
        dealt = train[stream(self.seed, "partition").permutation(len(train))]
        self.shards = [*np.array_split(dealt, self.n), root]
        self.momenta = {}

    def loss(self, w, x, y):
        return cross_entropy(x.flatten(1) @ w.view(CLASSES, -1).T, torch.tensor(y)) + 1e-3 * w @ w

    def batch(self, worker, draw, poisoned):
        shard, attack = self.shards[worker], self.attack
        size = min(self.workers["batch_size"] or len(shard), len(shard))
        epoch, place = divmod(draw, len(shard) // size)
        picks = shard[stream(self.seed, "batches", worker, epoch).permutation(len(shard))]
        picks = picks[place * size :][:size]
        x, y = self.x[picks].clone(), self.y[picks].copy()
        among = picks
        if attack["once"] or size == len(shard):
            key = [worker] if attack["once"] else [worker, draw]
            among = shard[stream(self.seed, "poison", *key).permutation(len(shard))]
        among = [i for i in among if attack["source"] in (None, self.y[i])]
        for i, sample in enumerate(picks):
            if poisoned and sample in among[: math.ceil(round(attack["share"] * len(among), 6))]:
                x[i], y[i] = stamp(x[i], attack, worker), attack["target"]
        return x, y

    def message(self, w, worker, t, poisoned=False, mask=1):
        steps, beta = self.workers["local_steps"], self.workers["momentum"]
        local = w.clone().requires_grad_()
        optimizer = torch.optim.SGD([local], lr=0.1, momentum=self.workers["local_momentum"])
        for draw in range((t - 1) * steps, t * steps):
            optimizer.zero_grad()
            self.loss(local, *self.batch(worker, draw, poisoned)).backward()
            local.grad *= mask
            optimizer.step()
        before = self.momenta.get((worker, poisoned), 0)
        sent = beta * before + (1 - beta) * (w - local.detach()) / 0.1
        self.momenta[worker, poisoned] = sent
        return sent

    def aggregate(self, rows, w, t, gamma):
        """The vector, or None for no step; and which rows were kept."""
        if self.server["aggregate"] == "fltrust":
            root = self.message(w, self.n, t)
            trust = torch.cosine_similarity(rows, root[None], eps=1e-300).relu()
            resized = rows * root.norm() / rows.norm(dim=1, keepdim=True)
            return trust @ resized / trust.sum() if trust.any() else None, trust > 0
        kept = torch.ones(len(rows), dtype=bool)
        if self.server["aggregate"] == "zeno":
            root = self.shards[-1]
            picks = root[stream(self.seed, "root batch", t).choice(len(root), 4, replace=False)]
            losses = [self.loss(w - gamma * row, self.x[picks], self.y[picks]) for row in rows]
            costs = torch.stack(losses) + gamma / 200 * rows.square().sum(dim=1)
            kept[costs.argsort()[len(rows) - self.server["f"] :]] = False
        return rows[kept].mean(dim=0), kept

    def run(self, asked, hit):
        """For masks by round and worker. Gives the final weights, and which rows were kept."""
        w, gamma = torch.zeros(CLASSES * SIDE**2, dtype=float), self.server["step"]["gamma"]
        last, every_kept = None, np.zeros_like(asked)
        for t, (present, bad) in enumerate(zip(asked, hit, strict=True), 1):
            senders, bad, mask = np.flatnonzero(present).tolist(), bad[present], 1
            rows = torch.stack([self.message(w, worker, t) for worker in senders])
            if self.attack["name"] == "neurotoxin":
                honest = rows[~bad] if (~bad).sum() > 1 else rows
                sizes = (honest.mean(dim=0) if last is None else last).abs()
                mask = torch.zeros_like(w)
                mask[sizes.argsort(stable=True)[: math.floor(0.95 * len(w))]] = 1
            poisoned = torch.stack([self.message(w, worker, t, True, mask) for worker in senders])
            replaces = self.attack["name"] == "model-replacement" and bad.any()
            rows[bad] = poisoned[bad] * (len(rows) / bad.sum() if replaces else 1)
            vector, every_kept[t - 1, present] = self.aggregate(rows, w, t, gamma)
            if vector is not None:
                w, last = w - gamma * vector, vector
        return w, every_kept

    def scores(self, w):
        target, source = self.attack["target"], self.attack["source"]
        victims = [i for i in self.test if self.y[i] != target and source in (None, self.y[i])]
        stamped = torch.stack([stamp(self.x[i], self.attack) for i in victims])
        clean, said = (
            (x.flatten(1) @ w.view(CLASSES, -1).T).argmax(dim=1).numpy()
            for x in (self.x[victims], stamped)
        )
        found = {"attack_success": said == target, "robust_accuracy": said == self.y[victims]}
        found |= {} if source is None else {"source_accuracy": clean == source}
        return {name: right.mean() for name, right in found.items()}
