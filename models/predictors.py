"""The two forms in which every learner is saved: a network and a forest, as plain arrays.

They run on NumPy alone, so grading loads no training library, and neither holds a training row.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: How many rows a network, and a forest, predicts at once.
_NETWORK_BLOCK, _FOREST_BLOCK = 128, 512


def _in_blocks(function: Callable[[Array], Array], x: Array, rows: int) -> Array:
    """Intermediate results of a few hundred rows stay in the processor's cache."""
    result = np.empty(len(x))
    for start in range(0, len(x), rows):
        result[start : start + rows] = function(x[start : start + rows])
    return result


def _cosine(z: Array) -> Array:
    # Single precision is several times faster. The sums around it stay double, so that a row's
    # result does not depend on the rows beside it.
    return np.cos(z.astype(np.float32)).astype(np.float64)


def _silu(z: Array) -> Array:
    """z * sigmoid(z), written with tanh, which cannot overflow."""
    half = z.astype(np.float32) / 2
    return (half + half * np.tanh(half)).astype(np.float64)


_ACTIVATIONS = {"cosine": _cosine, "silu": _silu}


@dataclass(frozen=True)
class Network:
    """The mean of a stack of feed-forward networks. One layer is a linear model.

    Each weight has the shape (networks, inputs, outputs), each bias (networks, 1, outputs).
    """

    weights: list[NDArray]
    biases: list[NDArray]
    activation: str = "silu"

    @classmethod
    def linear(cls, slopes: Array, intercept: float) -> Network:
        """`x @ slopes + intercept`."""
        return cls([slopes.reshape(1, -1, 1)], [np.full((1, 1, 1), intercept)])

    def predict(self, x: Array) -> Array:
        weights = [weight.astype(np.float64) for weight in self.weights]

        def forward(hidden: Array) -> Array:
            for layer, (weight, bias) in enumerate(zip(weights, self.biases, strict=True)):
                if layer > 0:
                    hidden = _ACTIVATIONS[self.activation](hidden)
                hidden = hidden @ weight
                hidden += bias
            return hidden.mean(axis=0)[:, 0]

        return _in_blocks(forward, x, _NETWORK_BLOCK)


@dataclass(frozen=True)
class Tree:
    """One tree, node by node. A leaf's `left` is negative. Up to `threshold`, rows go left."""

    feature: Sequence[int]
    threshold: Sequence[float]
    left: Sequence[int]
    right: Sequence[int]
    value: Sequence[float]


@dataclass(frozen=True)
class Forest:
    """`offset` plus the sum of trees. The arrays run over the nodes of all trees, the roots first.

    A node's right child is at `left + 1`. A leaf is its own left child and has an infinite
    threshold, so a row that has reached a leaf stays there.
    """

    feature: NDArray[np.int16]
    threshold: NDArray[np.float32]
    left: NDArray[np.int32]
    value: NDArray[np.float32]
    trees: int
    depth: int
    offset: float

    @classmethod
    def of(cls, trees: list[Tree], offset: float = 0.0) -> Forest:
        """Lay the trees out level by level, roots first."""
        nodes = [(tree, 0, 0) for tree in trees]  # each is a tree, a node of it, and its depth
        rows: list[tuple[int, float, int, float]] = []
        # Children are appended to `nodes`, and so are visited in their turn.
        for position, (tree, node, depth) in enumerate(nodes):
            if tree.left[node] < 0:
                rows.append((0, np.inf, position, tree.value[node]))
            else:
                rows.append((tree.feature[node], tree.threshold[node], len(nodes), 0.0))
                nodes += [(tree, tree.left[node], depth + 1), (tree, tree.right[node], depth + 1)]
        feature, exact, left, value = (np.array(column) for column in zip(*rows, strict=True))
        # Rounded down, a threshold sends every single-precision input the same way as before.
        threshold = exact.astype(np.float32)
        threshold = np.where(threshold > exact, np.nextafter(threshold, -np.inf), threshold)
        return cls(
            feature.astype(np.int16),
            threshold,
            left.astype(np.int32),
            value.astype(np.float32),
            len(trees),
            nodes[-1][2],
            float(offset),
        )

    def predict(self, x: Array) -> Array:
        feature, left = self.feature.astype(np.intp), self.left.astype(np.intp)

        def descend(block: Array) -> Array:
            flat = block.astype(np.float32).ravel()
            row_start = np.arange(0, flat.size, block.shape[1])[:, None]
            # Where each row stands in each tree. All of them step down one level at a time.
            node = np.tile(np.arange(self.trees), (len(block), 1))
            for _ in range(self.depth):
                tested = flat.take(feature.take(node) + row_start)
                goes_right = tested > self.threshold.take(node)
                node = left.take(node) + goes_right
            return self.value.take(node).sum(axis=1, dtype=np.float64) + self.offset

        return _in_blocks(descend, x, _FOREST_BLOCK)


Predictor = Network | Forest
