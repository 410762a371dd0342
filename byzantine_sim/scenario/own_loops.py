"""From ``workers.train`` or ``workers.optimizer`` to the training loop that a worker runs."""

import inspect
from contextlib import suppress
from typing import Any

from byzantine_sim.errors import InputError, suggestion
from byzantine_sim.plugins.fingerprint import fingerprint
from byzantine_sim.scenario.components import Builder, Built, Family
from byzantine_sim.scenario.fields import shown
from byzantine_sim.scenario.sections import WorkerSettings

_TRAIN = Family("", "workers.train", {}, lambda _, thing: thing)
_OPTIMIZER = "workers.optimizer"


def own_loop(workers: WorkerSettings, builder: Builder) -> dict[str, Built]:
    """The loop under the key that names it. Empty if the workers take our own steps."""
    if workers.train is None and workers.optimizer is None:
        return {}
    if workers.train is not None and workers.optimizer is not None:
        raise InputError(
            "workers.train and workers.optimizer are both set. Make the optimizer in your "
            "function, or remove workers.train."
        )
    if workers.local_momentum:
        raise InputError(
            "workers.local_momentum is for the built-in steps. Give the momentum to your optimizer."
        )
    if workers.train is None:
        return {_OPTIMIZER: _optimizer(workers.optimizer, builder)}
    return {_TRAIN.key: _function(workers.train, builder)}


def _function(spec: Any, builder: Builder) -> Built:
    built = builder.build(_TRAIN, spec)
    try:
        with suppress(ValueError):  # it has no signature to look at
            inspect.signature(built.component).bind("model", "batches", "worker")
    except TypeError as error:
        raise InputError(
            f"workers.train: {built.name} cannot be called as train(model, batches, worker): "
            f"{error}."
        ) from None
    return built


def _optimizer(spec: Any, builder: Builder) -> Built:
    from byzantine_sim.workers.problems.pytorch.optimizing import OptimizerLoop

    options = dict(spec) if isinstance(spec, dict) else {"name": spec}
    if "name" not in options:
        raise InputError(f'{_OPTIMIZER}.name is missing. Give one such as "torch.optim:AdamW".')
    name, keep_state = options.pop("name"), options.pop("keep_state", False)
    if not isinstance(keep_state, bool):
        raise InputError(
            f"{_OPTIMIZER}.keep_state is {shown(keep_state)}, and must be true or false."
        )
    make = builder.source_of(name, _OPTIMIZER)
    make = _of_torch(make) if isinstance(make, str) else make
    if not callable(make):
        raise InputError(
            f"{_OPTIMIZER} is a {type(make).__name__}. Give the optimizer's class and its options, "
            "since each worker makes its own."
        )
    label = name if isinstance(name, str) else getattr(name, "__name__", type(name).__name__)
    loop = OptimizerLoop(make, options, keep_state)
    try:
        loop.check()
    except Exception as error:
        raise InputError(f"{_OPTIMIZER}: {label} could not be made: {error}.") from error
    settings = fingerprint([sorted(options.items()), keep_state])
    return Built(loop, label, {"name": label, "code": fingerprint(make), "with": settings})


def _of_torch(name: str) -> Any:
    """One of torch's own by its bare name, as ``adamw`` stands for ``torch.optim:AdamW``."""
    import torch

    known = {
        key.lower(): each
        for key, each in vars(torch.optim).items()
        if inspect.isclass(each) and issubclass(each, torch.optim.Optimizer) and key != "Optimizer"
    }
    if name.lower() not in known:
        raise InputError(f"{_OPTIMIZER}: {shown(name)} is not known. {suggestion(name, known)}")
    return known[name.lower()]
