"""The make and model of a cell, as people spell it."""

from __future__ import annotations

import pandas as pd

from cellgrade.readers.headers import squash


def one_spelling(products: pd.Series) -> pd.Series:
    """Names that differ only in case, spaces or dashes, each as the commonest of them.

    >>> one_spelling(pd.Series(["LG MJ1", "lg-mj1", "LG MJ1", None])).tolist()
    ['LG MJ1', 'LG MJ1', 'LG MJ1', '']
    """
    products = products.astype("str").fillna("")
    counts = products.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    commonest: dict[str, str] = {}
    for name in counts.index:
        commonest.setdefault(squash(name), name)
    return products.map({name: commonest[squash(name)] for name in counts.index}).astype("str")
