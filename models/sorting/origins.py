"""Where the cells come from: their products, and the packs or modules that they shared."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Origins:
    """Arrays over the cells. Products and groups are numbered in the order of their names."""

    product: Rows
    #: A cell of no known group has a number of its own.
    group: Rows
    #: Whether the cell shares its group with another.
    grouped: Mask
    #: Whether it is only learned from: it has its verdict among the cells of its own product.
    lent: Mask
    #: Its place in a random order, which is the same in every round.
    draw: Rows

    @classmethod
    def of(
        cls,
        ids: Iterable[str],
        product: ArrayLike = "",
        group: ArrayLike = "",
        lent: ArrayLike = False,
    ) -> Origins:
        """An empty `group` is an unknown one. One name in two products is two groups."""
        digests = [hashlib.sha256(name.encode(errors="replace")).hexdigest() for name in ids]
        cells = pd.DataFrame({"digest": digests, "product": product, "group": group, "lent": lent})
        # A cell of no known group is given its row number, which sets it apart from all others.
        cells["alone"] = np.where(cells["group"] == "", cells.index, -1)
        groups = cells.groupby(["product", "group", "alone"]).ngroup().to_numpy()
        if not groups.any():  # a group that holds every cell tells none from another
            groups = np.arange(len(cells))
        return cls(
            product=cells.groupby("product").ngroup().to_numpy(),
            group=groups,
            grouped=np.bincount(groups)[groups] > 1,
            lent=cells["lent"].to_numpy(bool),
            draw=np.argsort(np.argsort(digests, kind="stable")),
        )

    def take(self, rows: Rows | Mask) -> Origins:
        return Origins(**{name: values[rows] for name, values in vars(self).items()})

    @property
    def several_products(self) -> bool:
        """Whether any cell is of another product than the first, which has the number 0."""
        return bool(self.product.any())

    @property
    def random_order(self) -> Rows:
        """The cells, shuffled by the SHA-256 of their ids."""
        return np.argsort(self.draw)


def total_by(labels: Rows, values: NDArray) -> NDArray:
    """For each cell, the sum of the values of all the cells with its label."""
    return np.bincount(labels, values)[labels]


def count_before(labels: Rows) -> Rows:
    """For each place in a list, how often its label has come before."""
    return pd.Series(labels).groupby(labels).cumcount().to_numpy()
