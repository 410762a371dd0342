"""The stand-in refuses what CUDA refuses, and allows what CUDA allows."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

pytestmark = pytest.mark.usefixtures("gpu")
ROWS = torch.tensor([1, 0])

# Each gets a 2 × 2 tensor on the CPU and one on the GPU.
REFUSED = {
    "sum": lambda c, g: c + g,
    "product": lambda c, g: g @ c,
    "list": lambda c, g: torch.cat([g, c]),
    "keyword": lambda c, g: F.cross_entropy(g, ROWS.cuda(), weight=c[0]),
    "layer": lambda c, g: nn.Linear(2, 2)(g),
    "in place": lambda c, g: c.add_(g),
    "out": lambda c, g: torch.add(g, g, out=c),
    "write to a CPU scalar": lambda c, g: c.sum().__iadd__(g.sum()),
    "GPU scalar with a CPU matrix": lambda c, g: c * g.sum(),
    "GPU indices": lambda c, g: c[ROWS.cuda()],
    "index_select with CPU indices": lambda c, g: g.index_select(0, ROWS),
    "assignment by indices": lambda c, g: c.__setitem__(ROWS, g),
    "gradient": lambda c, g: setattr(g, "grad", c),
    "GPU gradient": lambda c, g: setattr(c, "grad", g),
    "GPU lengths": lambda c, g: pack_padded_sequence(g, ROWS.cuda() + 1),
    "hidden state": lambda c, g: nn.GRU(2, 2).cuda()(g, c[:1]),
}
ALLOWED = {
    "CPU scalar": (lambda c, g: c.sum() * g, "cuda"),
    "CPU indices": (lambda c, g: g[ROWS], "cuda"),
    "copy to the GPU": (lambda c, g: g.copy_(c), "cuda"),
    "copy to the CPU": (lambda c, g: c.copy_(g), "cpu"),
    "assignment to a slice": (lambda c, g: c.__setitem__(0, g[0]) or c, "cpu"),
    "view_as": (lambda c, g: c.view_as(g), "cpu"),
    "to a tensor": (lambda c, g: c.to(g), "cuda"),
    "to a type": (lambda c, g: g.to(torch.float64), "cuda"),
    "back": (lambda c, g: g.cpu(), "cpu"),
    "factory": (lambda c, g: torch.zeros(2, device=g.device), "cuda"),
    "like": (lambda c, g: torch.ones_like(g), "cuda"),
    "like, elsewhere": (lambda c, g: torch.ones_like(g, device="cpu"), "cpu"),
    "named results": (lambda c, g: g.max(0).indices, "cuda"),
    "deep copy": (lambda c, g: copy.deepcopy(g), "cuda"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_it_refuses_to_mix_devices(name):
    with pytest.raises(RuntimeError, match=r"same device|CPU int64"):
        REFUSED[name](torch.ones(2, 2), torch.ones(2, 2).cuda())


@pytest.mark.parametrize("name", ALLOWED)
def test_a_result_is_where_cuda_puts_it(name):
    call, device = ALLOWED[name]
    assert call(torch.ones(2, 2), torch.ones(2, 2).cuda()).device.type == device


@pytest.mark.parametrize("convert", [np.asarray, lambda tensor: tensor.numpy()])
def test_numpy_cannot_read_it(convert):
    with pytest.raises(TypeError, match="can't convert cuda:0"):
        convert(torch.ones(2, device="cuda"))


def test_a_move_is_a_copy_in_any_thread():
    here = torch.zeros(2)
    with ThreadPoolExecutor(1) as pool:
        there = pool.submit(lambda: here.to("cuda").add_(1)).result()
    assert (there.is_cuda, there.tolist(), here.tolist()) == (True, [1, 1], [0, 0])


def test_batch_sizes_stay_on_the_cpu():
    packed = pack_padded_sequence(torch.ones(2, 2, 3).cuda(), ROWS + 1)
    padded, lengths = pad_packed_sequence(nn.LSTM(3, 4).cuda()(packed)[0])
    assert (padded.is_cuda, packed.batch_sizes.is_cuda, lengths.is_cuda) == (True, False, False)
    with pytest.raises(ValueError, match="batch_sizes should always be on CPU"):
        type(packed)(packed.data, packed.batch_sizes.cuda())


def test_a_recurrent_layer_has_no_gradient_in_evaluation_mode():
    outputs, _ = nn.GRU(2, 2).cuda().eval()(torch.ones(3, 2).cuda())
    with pytest.raises(RuntimeError, match="only be called in training mode"):
        outputs.sum().backward()


def test_a_copy_of_a_model_trains_as_on_the_cpu():
    here, x = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3)), torch.randn(5, 2)
    there = copy.deepcopy(copy.deepcopy(here).cuda())
    for model, inputs in (here, x), (there, x.cuda()):
        optimizer = torch.optim.Adam(model.parameters())
        model(inputs).exp().sum().backward()
        optimizer.step()
    assert all(isinstance(p, nn.Parameter) and p.grad.is_cuda for p in there.parameters())
    torch.testing.assert_close(there.cpu().state_dict(), here.state_dict(), rtol=0, atol=0)


def test_it_has_a_generator_of_its_own():
    torch.cuda.manual_seed(1)
    before, ones = torch.get_rng_state(), torch.ones(99, device="cuda")
    with torch.random.fork_rng(devices=[0]):
        first = F.dropout(ones)
        assert torch.get_rng_state().equal(before)
    torch.rand(1)
    assert F.dropout(ones).equal(first)
    assert not F.dropout(ones).equal(first)


@pytest.mark.parametrize("ask", [lambda: ROWS.cuda(), lambda: torch.ones(1, device="cuda")])
def test_it_can_be_absent(gpu, ask):
    gpu.present = False
    with pytest.raises(RuntimeError, match="No CUDA GPUs"):
        ask()
