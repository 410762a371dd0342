"""Less usual models, losses and samples, for ``tutorials.plain_loop`` to train as well."""

import dataclasses
import warnings

import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations
from torch.utils.data import StackDataset, TensorDataset

from tests.workers.problems.tutorials import Case, Samples

N = 300  # more than one batch of scores
CASES = {}


def case(make):
    CASES[make.__name__] = make
    return make


def points(count=N):
    y = torch.multinomial(torch.tensor([5.0, 2, 1]), count, replacement=True)
    return torch.randn(count, 5) + 2 * torch.eye(3, 5)[y], y


def net(outputs=3, *more):
    return nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, outputs), *more)


def scripted(thing):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return torch.jit.script(thing)


def share(right):
    return right.double().mean().item()


class Through(nn.Module):
    """``finish(module, *inputs)`` is its forward."""

    def __init__(self, finish, **parts):
        super().__init__()
        self.finish = finish
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *inputs, **named):
        return self.finish(self, *inputs, **named)


@case
def class_weights():
    loss = nn.CrossEntropyLoss(weight=torch.tensor([1.0, 3, 9]))
    return Case(net(), TensorDataset(*points()), loss, test=TensorDataset(*points()))


@case
def unlabelled_samples():
    x, y = points()
    y[torch.rand(N) < 0.3] = -100
    return Case(
        net(),
        TensorDataset(x, y),
        nn.CrossEntropyLoss(),
        accuracy=lambda scores, y: share((scores.argmax(1) == y)[y >= 0]),
    )


@case
def padding_that_is_class_zero():  # as many places as classes, so that shapes cannot tell the axis
    tokens = torch.randint(1, 6, (N, 6)) * (torch.arange(6) < torch.randint(1, 7, (N, 1)))
    return Case(
        nn.Sequential(nn.Embedding(6, 4, padding_idx=0), nn.Linear(4, 6)),
        TensorDataset(tokens, tokens),
        lambda scores, y: functional.cross_entropy(scores.mT, y, ignore_index=0),
        accuracy=lambda scores, y: share((scores.argmax(2) == y)[y > 0]),
    )


@case
def next_token_shifted_in_the_loss():
    tokens = torch.randint(6, (N, 4))
    return Case(
        nn.Sequential(nn.Embedding(6, 4), nn.Linear(4, 6)),
        TensorDataset(tokens, tokens),
        lambda scores, y: functional.cross_entropy(scores[:, :-1].mT, y[:, 1:]),
        accuracy=None,
    )


@case
def probabilities():
    x, y = points()
    return Case(
        net(1, nn.Sigmoid()),
        TensorDataset(x, (y == 0).float()[:, None]),
        nn.BCELoss(),
        accuracy=lambda p, y: share((p > 0.5) == y),
    )


@case
def hinge_on_signs():
    x, y = points()
    return Case(
        net(1, nn.Flatten(0)),
        TensorDataset(x, torch.where(y == 0, 1, -1)),
        lambda margin, y: (1 - margin * y).relu().mean(),
        accuracy=lambda margin, y: share(margin.sign() == y),
    )


@case
def embeddings_are_no_class_scores():
    def contrastive(z, y):
        apart = (z[:, None] - z).square().sum(2)
        return torch.where(y[:, None] == y, apart, (1 - apart).relu()).mean()

    return Case(net(4), TensorDataset(*points()), contrastive, workers=1, accuracy=None)


@case
def features_before_logits():
    model = Through(lambda m, x: (z := m.body(x), m.head(z)), body=net(4), head=nn.Linear(4, 3))
    return Case(
        model,
        TensorDataset(*points()),
        lambda both, y: functional.cross_entropy(both[1], y) + 0.01 * both[0].square().mean(),
        accuracy=lambda both, y: share(both[1].argmax(1) == y),
    )


@dataclasses.dataclass(frozen=True)
class Output:
    hidden: object
    logits: object


@case
def object_outputs():
    return Case(
        Through(lambda m, x: Output(x, m.body(x)), body=net()),
        TensorDataset(*points()),
        lambda output, y: functional.cross_entropy(output.logits, y),
        accuracy=lambda output, y: share(output.logits.argmax(1) == y),
    )


@case
def bytes_and_a_mask():
    def finish(m, pixels, mask):
        assert (pixels.dtype, mask.dtype) == (torch.uint8, torch.bool)
        return m.body(pixels.masked_fill(mask, 0) / 255)

    inputs = StackDataset(torch.randint(256, (N, 5), dtype=torch.uint8), torch.rand(N, 5) < 0.2)
    return Case(
        Through(finish, body=net()), StackDataset(inputs, points()[1]), nn.CrossEntropyLoss()
    )


@case
def two_targets():
    x, y = points()

    def loss(outputs, targets):
        squares = functional.mse_loss(outputs[:, 3], targets["size"])
        return functional.cross_entropy(outputs[:, :3], targets["kind"]) + squares

    return Case(net(4), StackDataset(x, StackDataset(kind=y, size=x[:, 0])), loss, accuracy=None)


@case
def python_and_numpy_samples():
    x, y = points()
    return Case(net(), Samples(zip(x.numpy(), y.tolist(), strict=True)), nn.CrossEntropyLoss())


@case
def one_number_in():
    x = torch.linspace(-1, 1, N)
    model = Through(
        lambda m, x: m.a + m.b * x**2,
        a=nn.Parameter(torch.randn(())),
        b=nn.Parameter(torch.randn(())),
    )
    return Case(model, TensorDataset(x, x.cos()), nn.MSELoss(), accuracy=None)


@case
def gaps_that_the_model_fills():
    x, y = points()
    x[torch.rand(N, 5) < 0.1] = torch.nan
    model = Through(lambda m, x: m.body(x.nan_to_num()), body=net())
    return Case(model, TensorDataset(x, y), nn.CrossEntropyLoss())


@case
def a_hook_that_closes_over_its_module():
    model = Through(lambda m, x: m.body(x) + m.seen.pop()[:, :3], body=net(), seen=[])
    model.body[1].register_forward_hook(lambda _, inputs, output: model.seen.append(output))
    return Case(model, TensorDataset(*points()), nn.CrossEntropyLoss())


@case
def a_hook_on_a_gradient():
    model = net()
    model[0].weight.register_hook(lambda gradient: gradient * torch.eye(6, 5))
    return Case(model, TensorDataset(*points()), nn.CrossEntropyLoss())


@case
def the_older_weight_norm():
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        model = nn.utils.weight_norm(nn.Linear(5, 3))
    return Case(model, TensorDataset(*points()), nn.CrossEntropyLoss())


@case
def an_orthogonal_recurrence():
    cell = parametrizations.orthogonal(nn.RNN(1, 3, batch_first=True), "weight_hh_l0")
    model = Through(lambda m, x: m.cell(x[..., None])[0][:, -1], cell=cell)
    return Case(model, TensorDataset(*points()), nn.CrossEntropyLoss())


@case
def a_scripted_part_with_a_frozen_layer():
    body = net(4)
    body[0].requires_grad_(False)
    model = nn.Sequential(scripted(body), nn.Linear(4, 3))
    return Case(model, TensorDataset(*points()), nn.CrossEntropyLoss())


@case
def a_sparse_buffer():
    model = Through(lambda m, x: m.body(torch.sparse.mm(m.graph, x.T).T), body=net())
    model.register_buffer("graph", (torch.eye(5) + torch.eye(5).roll(1, 0)).to_sparse())
    return Case(model, TensorDataset(*points()), nn.CrossEntropyLoss())


@case
def dropout_that_was_switched_off():
    return Case(net(3, nn.Dropout().eval()), TensorDataset(*points()), nn.CrossEntropyLoss())


@case
def a_teacher_in_the_loss():
    teacher = net().requires_grad_(False)
    x, _ = points()
    return Case(
        net(),
        TensorDataset(x, x),
        lambda scores, x: functional.cross_entropy(scores, teacher(x).softmax(1)),
        accuracy=None,
    )


@case
def a_summed_loss_on_uneven_shards():
    loss = nn.CrossEntropyLoss(reduction="sum")
    return Case(net(), TensorDataset(*points(301)), loss, workers=7, gamma=1e-3)


@case
def a_derivative_in_the_model():
    def slope(m, x):
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad(m.body(x).sum(), x, create_graph=True)[0]

    x, _ = points()
    return Case(Through(slope, body=net(1)), TensorDataset(x, -x), nn.MSELoss(), accuracy=None)
