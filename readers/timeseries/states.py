"""The direction of the current, as a cycler's words for its steps state it."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from cellgrade.readers.headers import squash

_DISCHARGE = re.compile(
    r"^d(c[cprv]|rate|crate)?$|^dis|^dch|dchg|disch|dischg|^[cd][cprv]+d$|entlad|放电"
)
_CHARGE = re.compile(r"^c(c[cprv]|rate|crate)?$|^cha$|chr?g|charg|^c[cprv]+c$|^lad|充电")


def directions(states: pd.Series) -> np.ndarray:
    """1 where a state's words say charge, -1 where they say discharge, and otherwise 0."""
    codes, words = pd.factorize(states)
    signs = [_direction(squash(str(word))) for word in words]
    return np.array([*signs, 0])[codes]  # a blank has the code -1, and so gets the last


def _direction(word: str) -> int:
    if _DISCHARGE.search(word):
        return -1
    return 1 if _CHARGE.search(word) else 0
