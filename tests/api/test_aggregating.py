import numpy as np
import pytest

import byzantine_sim as bs


def test_aggregate_takes_tensors_and_gives_them_back():
    torch = pytest.importorskip("torch")
    rows = torch.tensor([[1.0, 5], [2, 6], [9, torch.nan], [3, 70]], requires_grad=True)
    for dtype in torch.float32, torch.float64, torch.bfloat16:
        median = bs.aggregate("median", rows.to(dtype), f=1)
        assert (median.dtype, median.tolist()) == (dtype, [2, 6])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("medain", np.ones((3, 2))), "Did you mean median"),
        (("bulyan", np.ones((12, 2)), 4), "4f . 3 = 19"),
        (("nnm", np.ones((3, 2))), "must be a rule"),
        (("mean", np.ones(3)), r"\(n, d\) matrix"),
        (("mean", np.ones((3, 2)), -1), "f is -1"),
        (("mean", np.full((3, 2), np.nan)), "No row"),
    ],
)
def test_aggregate_names_what_is_wrong(arguments, message):
    with pytest.raises(bs.InputError, match=message):
        bs.aggregate(*arguments)
