"""Back-propagation written out for the built-in dense classifiers.

Their layers are so small that autograd's bookkeeping costs as much as the arithmetic. Here each
product covers a stack of workers, and the weight gradients land in the messages uncopied.
"""

from collections.abc import Sequence

import numpy as np

from byzantine_sim.workers.data.dataset import Array


def dense_gradients(
    shapes: Sequence[tuple[int, ...]], x: Array, features: Array, labels: Array, out: Array
) -> None:
    """Gradients of the mean cross-entropy of dense layers with ReLUs between them.

    ``shapes`` has each layer's (outputs, inputs). ``x`` holds each layer's weights and then its
    biases, once or once per worker.
    """
    count, size = labels.shape
    layers, slots = _layers(shapes, x), _layers(shapes, out)
    inputs = [features.reshape(count, size, -1)]
    for weights, biases in layers[:-1]:
        inputs.append(np.maximum(inputs[-1] @ weights.mT + biases[..., None, :], 0))
    weights, biases = layers[-1]
    logits = inputs[-1] @ weights.mT + biases[..., None, :]
    errors = np.exp(logits - logits.max(axis=-1, keepdims=True))
    errors /= errors.sum(axis=-1, keepdims=True)
    errors[np.arange(count)[:, None], np.arange(size), labels] -= 1
    errors /= size
    for i in reversed(range(len(layers))):
        np.matmul(errors.mT, inputs[i], out=slots[i][0])
        errors.sum(axis=1, out=slots[i][1])
        if i:
            errors = (errors @ layers[i][0]) * (inputs[i] > 0)


def _layers(shapes: Sequence[tuple[int, ...]], flat: Array) -> list[tuple[Array, Array]]:
    layers, at = [], 0
    for outputs, inputs in shapes:
        end = at + outputs * inputs
        weights = flat[..., at:end].reshape(*flat.shape[:-1], outputs, inputs)
        layers.append((weights, flat[..., end : end + outputs]))
        at = end + outputs
    return layers
