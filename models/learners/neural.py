"""An ensemble of small neural networks, trained side by side as one stack of matrices.

scikit-learn's network has no robust loss, no input selection and no way to train several at once.
Here the loss is Huber's, a group lasso switches unhelpful inputs off, and the optimiser is AdamW
(Loshchilov and Hutter, 2019). The first axis of every weight, bias and batch is the network.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cellgrade.models.learner import Fitted, Sample
from cellgrade.models.predictors import Network

_NETWORKS = 5
_HIDDEN_LAYERS = (48, 48)
#: A first weight's standard deviation is this, over the root of the number of its layer's inputs.
_INITIAL_SPREAD = 0.7
#: The loss is quadratic up to this error, in standard deviations of the target, and then linear.
_HUBER = 0.2

#: The number of steps is this many times the root of the number of rows, within the two limits.
_STEPS_A_ROOT_ROW, _FEWEST_STEPS, _MOST_STEPS = 45, 200, 6000
_BATCH = 64
#: A sample of so many rows or more gets the larger batch.
_LARGE_SAMPLE, _LARGE_BATCH = 3000, 128

#: The penalties apply in full up to so many rows, and fall in proportion beyond.
_FULLY_PENALISED_ROWS = 600
_GROUP_LASSO = 0.005
_WEIGHT_DECAY = 0.1

#: The learning rate rises over the warm-up to about twice this, and then falls as a cosine.
_MEAN_RATE, _WARM_UP_STEPS = 0.005, 50
#: How far one step moves Adam's running means of the gradient and its square: 1 - β1 and 1 - β2.
_MOMENTUM_UPDATE, _VARIANCE_UPDATE = 0.1, 0.01
#: Arithmetic on denormal numbers is slow. So after so many steps, smaller values are set to zero.
_FLUSH_STEPS, _NEGLIGIBLE = 50, 1e-12


class _Parameters:
    """One number for each weight and bias: their values, or the gradient by them.

    `weights` and `biases` are views of `flat`, so that the optimiser moves them all at once.
    """

    def __init__(self, layer_sizes: list[int]) -> None:
        weight_shapes = [(_NETWORKS, inputs, outputs) for inputs, outputs in pairwise(layer_sizes)]
        bias_shapes = [(_NETWORKS, 1, outputs) for outputs in layer_sizes[1:]]
        shapes, layers = weight_shapes + bias_shapes, len(weight_shapes)
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        self.flat = np.zeros(ends[-1], np.float32)
        self.flat_weights = self.flat[: ends[layers - 1]]
        parts = np.split(self.flat, ends[:-1])
        views = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        self.weights, self.biases = views[:layers], views[layers:]


class _AdamW:
    def __init__(self, parameters: _Parameters, steps: int, weight_decay: float) -> None:
        self._parameters, self._steps, self._weight_decay = parameters, steps, weight_decay
        self._momentum = np.zeros_like(parameters.flat)
        self._variance = np.zeros_like(parameters.flat)

    def take_step(self, step: int, gradient: NDArray) -> None:
        """Steps count from 1."""
        warm_up = min(step / _WARM_UP_STEPS, 1)
        cosine_decay = 1 + float(np.cos(np.pi * step / self._steps))
        rate = _MEAN_RATE * warm_up * cosine_decay

        self._momentum += _MOMENTUM_UPDATE * (gradient - self._momentum)
        # The small term keeps the variance clear of denormal numbers.
        self._variance += _VARIANCE_UPDATE * (gradient * gradient + 1e-20 - self._variance)
        unbiased_variance = self._variance / (1 - (1 - _VARIANCE_UPDATE) ** step)

        self._parameters.flat_weights *= 1 - self._weight_decay * rate
        self._parameters.flat -= rate * self._momentum / (np.sqrt(unbiased_variance) + 1e-8)
        if step % _FLUSH_STEPS == 0:
            for vector in (self._parameters.flat, self._momentum):
                vector[np.abs(vector) < _NEGLIGIBLE] = 0


def fit_networks(sample: Sample) -> Fitted:
    """Any auxiliary target is learned beside the main one, and its output is then dropped."""
    targets = np.c_[sample.y] if sample.auxiliary is None else np.c_[sample.y, sample.auxiliary]
    mean, scale = targets.mean(axis=0), targets.std(axis=0) + 1e-9
    standardised = ((targets - mean) / scale).astype(np.float32)
    trained = _train(sample.x.astype(np.float32), standardised, sample.weights, sample.seed)

    output_weight = trained.weights[-1][..., :1] * scale[0]
    output_bias = trained.biases[-1][..., :1] * scale[0] + mean[0]
    weights, biases = [*trained.weights[:-1], output_weight], [*trained.biases[:-1], output_bias]
    return Fitted.of(Network(weights, biases))


def _train(x: NDArray, y: NDArray, row_weights: NDArray | None, seed: int) -> _Parameters:
    random = np.random.default_rng(seed)
    steps = int(np.clip(_STEPS_A_ROOT_ROW * len(x) ** 0.5, _FEWEST_STEPS, _MOST_STEPS))
    batch = min(len(x), _BATCH if len(x) < _LARGE_SAMPLE else _LARGE_BATCH)
    penalty_share = min(1.0, _FULLY_PENALISED_ROWS / len(x))

    layer_sizes = [x.shape[1], *_HIDDEN_LAYERS, y.shape[1]]
    parameters, gradient = _Parameters(layer_sizes), _Parameters(layer_sizes)
    for weight in parameters.weights:
        weight[:] = random.normal(0, _INITIAL_SPREAD / weight.shape[1] ** 0.5, weight.shape)
    optimiser = _AdamW(parameters, steps, _WEIGHT_DECAY * penalty_share)

    for step in range(1, steps + 1):
        rows = random.integers(len(x), size=(_NETWORKS, batch))
        output, layer_inputs, activation_slopes = _forward(parameters, x[rows])
        by_output = np.clip((output - y[rows]) / _HUBER, -1, 1) / batch  # the slope of the loss
        if row_weights is not None:
            by_output *= row_weights[rows, None].astype(np.float32)
        _backpropagate(parameters, layer_inputs, activation_slopes, by_output, out=gradient)

        # The group lasso penalises the length of the weights that leave each input.
        input_weights = parameters.weights[0]
        lengths = np.sqrt((input_weights**2).sum(axis=2, keepdims=True) + 1e-6)
        gradient.weights[0] += _GROUP_LASSO * penalty_share * input_weights / lengths
        optimiser.take_step(step, gradient.flat)
    return parameters


def _forward(parameters: _Parameters, x: NDArray) -> tuple[NDArray, list[NDArray], list[NDArray]]:
    """The output, the input of each layer, and the slope of each hidden layer's activation.

    The activation is SiLU: z * sigmoid(z).
    """
    layer_inputs, activation_slopes = [x], []
    for weight, bias in zip(parameters.weights[:-1], parameters.biases[:-1], strict=True):
        z = layer_inputs[-1] @ weight + bias
        sigmoid = 0.5 + 0.5 * np.tanh(0.5 * z)
        activation = z * sigmoid
        layer_inputs.append(activation)
        activation_slopes.append(sigmoid + activation * (1 - sigmoid))
    output = layer_inputs[-1] @ parameters.weights[-1] + parameters.biases[-1]
    return output, layer_inputs, activation_slopes


def _backpropagate(
    parameters: _Parameters,
    layer_inputs: list[NDArray],
    activation_slopes: list[NDArray],
    by_output: NDArray,
    out: _Parameters,
) -> None:
    """From the loss's derivative by the output, write its gradient by the parameters to `out`."""
    for layer in reversed(range(len(layer_inputs))):
        np.matmul(layer_inputs[layer].mT, by_output, out=out.weights[layer])
        by_output.sum(axis=1, keepdims=True, out=out.biases[layer])
        if layer > 0:
            by_output = (by_output @ parameters.weights[layer].mT) * activation_slopes[layer - 1]
