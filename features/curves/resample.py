"""Reading many tests' signals at stated times, all at once, and saying what could not be read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cellgrade.readers.schema import Tests

_SAME_TIME = 0.005  # a sample within this share of a stated time stands for it


def even_signals(time_s: np.ndarray, voltage_v: np.ndarray) -> pd.DataFrame:
    """The signals of tests that share their time stamps, from one row of voltages a test."""
    return pd.DataFrame(
        {
            "test": np.repeat(np.arange(len(voltage_v), dtype=np.int32), len(time_s)),
            "time_s": np.tile(np.asarray(time_s, dtype=float), len(voltage_v)),
            "voltage_v": np.ravel(voltage_v),
        }
    )


def gather(rows: Sequence[Mapping[str, Any]], signals: Sequence[Mapping[str, Any]]) -> Tests:
    """`Tests` from a row of facts and a set of equally long arrays for each test."""
    lengths = [len(next(iter(signal.values()))) for signal in signals]
    columns = {name: np.concatenate([signal[name] for signal in signals]) for name in signals[0]}
    test = np.repeat(np.arange(len(rows), dtype=np.int32), lengths)
    return Tests(pd.DataFrame(rows), pd.DataFrame({"test": test, **columns}))


def sample(
    tests: Tests,
    at: ArrayLike,
    widest_gap: ArrayLike = np.inf,
    *,
    axis: str = "time_s",
    column: str = "voltage_v",
) -> np.ndarray:
    """`column` of every test (rows) at the stated points of its ascending `axis` (columns).

    Values are interpolated linearly, never extrapolated: they are NaN outside a test's samples, and
    between two that lie more than `widest_gap` apart.
    """
    points, count = np.asarray(at, dtype=float), len(tests.table)
    if not len(tests.signals):
        return np.full((count, len(points)), np.nan)
    test, x, y = (tests.signals[name].to_numpy() for name in ("test", axis, column))
    rows = np.arange(count)[:, None]
    first, end = np.searchsorted(test, rows), np.searchsorted(test, rows, side="right")

    # Shifting each test by a stride lays them end to end, so that one search serves them all.
    stride = 2.0 * max(np.abs(x).max(), np.abs(points).max()) + 1
    following = np.searchsorted(test * stride + x, rows * stride + points)
    right = np.clip(np.minimum(following, end - 1), 0, None)
    left = np.minimum(np.maximum(following - 1, first), right)
    gap = x[right] - x[left]
    weight = np.divide(points - x[left], gap, out=np.zeros_like(gap), where=gap > 0)

    nearest = np.minimum(np.abs(x[left] - points), np.abs(x[right] - points))
    known = (nearest <= _SAME_TIME * np.abs(points)) | ((gap > 0) & (gap <= widest_gap))
    return np.where(known & (end > first), y[left] + weight * (y[right] - y[left]), np.nan)


def with_features(
    tests: Tests, features: Mapping[str, np.ndarray], reasons: Mapping[str, ArrayLike]
) -> pd.DataFrame:
    """The tests' table with features added, and a `missing` column that explains their gaps.

    `reasons` maps the name of each feature to its reason for being NaN, for all rows or by row.
    """
    table = tests.table.reset_index(drop=True)
    added = pd.DataFrame(dict(features))
    why = np.full((len(added), len(reasons)), "", dtype=object)
    for position, (name, reason) in enumerate(reasons.items()):
        absent = added[name].isna().to_numpy()
        why[absent, position] = np.broadcast_to(np.asarray(reason, object), len(added))[absent]
    cases = list(map(tuple, why.tolist()))
    texts = {case: _explain(list(reasons), case) for case in set(cases)}
    added["missing"] = pd.array([texts[case] for case in cases], dtype="str")
    if "problem" in table:
        added.loc[table["problem"].fillna("") != "", "missing"] = ""
    return pd.concat([table.drop(columns=added.columns, errors="ignore"), added], axis=1)


def _explain(names: list[str], reasons: tuple[str, ...]) -> str:
    shared: dict[str, list[str]] = {}
    for name, reason in zip(names, reasons, strict=True):
        if reason:
            shared.setdefault(reason, []).append(name)
    return "; ".join(f"{', '.join(group)}: {reason}" for reason, group in shared.items())
