import pytest


@pytest.fixture
def train(inline):
    def run(model, data, loss="cross-entropy", **settings):
        scenario = {
            "rounds": 10,
            "problem": {"name": "torch", "model": model, "loss": loss},
            "data": data,
            "workers": {"count": 3},
            "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.1}},
        }
        return inline(scenario, **settings).trials[0]

    return run


@pytest.fixture
def gpu(monkeypatch):
    """A stand-in for a CUDA device, which all threads see until the test ends."""
    from tests.workers.problems import stand_in_gpu

    return stand_in_gpu.install(monkeypatch)
