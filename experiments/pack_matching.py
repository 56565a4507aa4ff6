"""Does `cellgrade match` build better packs than chance, or than sorting by hand?

Every method sees only held-out estimates of real cells, and is judged by their measured capacities.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.experiments.tools.publish import publish
from cellgrade.features.sets import feature_set
from cellgrade.models.packs import (
    build_packs,
    cautious_capacity,
    resistance_spread,
    serpentine_packs,
    usable_capacity,
)

LAYOUTS = ((8, 1), (4, 2), (4, 4), (8, 3))
DRAWS = 40


def held_out_tests(report: Path, features: Path) -> pd.DataFrame:
    """A task's predictions for the grid campaign, with each test's resistance."""
    keys = ["cell_id", "campaign"]
    labelled = pd.read_parquet(features).dropna(subset="soh")
    predictions, tests = (
        table.assign(position=table.groupby(keys).cumcount())  # both keep a cell's tests in order
        for table in (pd.read_parquet(report / "predictions.parquet"), labelled)
    )
    counts = predictions.groupby(keys).size()
    if (counts != tests.groupby(keys).size().reindex(counts.index)).any():
        raise SystemExit(f"{report} does not match {features}: run `dvc repro`")
    keys.append("position")
    tests = tests.assign(resistance_ohm=tests[feature_set("pulse").resistance])
    joined = predictions[[*keys, "group", "soh_true", "soh", "soh_low", "decision"]].merge(
        tests[[*keys, "resistance_ohm"]], on=keys, validate="one_to_one"
    )
    return joined[joined["campaign"] == "grid"]


def trials(tests: pd.DataFrame, draws: int = DRAWS) -> Iterator[dict[str, object]]:
    """One row a pack. A draw is a pallet: each physical cell once, at a random charge level."""
    random = np.random.default_rng(0)
    for _ in range(draws):
        pallet = tests.sample(frac=1, random_state=random).drop_duplicates("group")
        cells = pallet[pallet["decision"] == "repurpose"]
        soh, true, resistance = cells["soh"], cells["soh_true"], cells["resistance_ohm"]
        for series, parallel in LAYOUTS:
            methods = {
                "random": serpentine_packs(random.random(len(cells)), series, parallel),
                "serpentine": serpentine_packs(soh, series, parallel),
                "match": build_packs(soh, resistance, series, parallel),
                "known": serpentine_packs(true, series, parallel),
            }
            for method, packs in methods.items():
                usable = usable_capacity(packs, true)
                cautious = cautious_capacity(packs, soh, cells["soh_low"])
                spread = resistance_spread(packs, resistance).mean(axis=1)
                for pack in range(len(packs)):
                    yield {
                        "layout": f"{series}S{parallel}P",
                        "method": method,
                        "usable": 100 * usable[pack] / parallel,
                        "held": 100.0 * (usable[pack] >= cautious[pack]),
                        "spread": 100 * spread[pack] if parallel > 1 else np.nan,
                    }


def compare(packs: pd.DataFrame) -> pd.DataFrame:
    """Means over the packs of each task and layout."""
    rows = []
    for (task, layout), part in packs.groupby(["task", "layout"], sort=False):
        mean = part.groupby("method")[["usable", "spread", "held"]].mean()
        compared = ["random", "serpentine", "match"]
        rows.append(
            {
                "Task": task,
                "Pack": layout,
                "Packs": int((part["method"] == "match").sum()),
                **{name.capitalize(): mean.loc[name, "usable"] for name in [*compared, "known"]},
                **{f"Spread, {name}": _one_place(mean.loc[name, "spread"]) for name in compared},
                "Cautious held": f"{mean['held']['match']:.0f} %",
            }
        )
    return pd.DataFrame(rows)


def _one_place(spread: float) -> str:
    """Blank for a pack with no cells in parallel, which has no spread."""
    return "" if np.isnan(spread) else f"{spread:.1f}"


def main() -> None:
    parts = []
    for metrics in sorted(Path("reports").glob("pulse-*/metrics.json")):
        if json.loads(metrics.read_text(encoding="utf-8"))["origin"] == "real":
            task = metrics.parent.name
            tests = held_out_tests(metrics.parent, Path("data/features") / f"{task}.parquet")
            parts.append(pd.DataFrame(trials(tests)).assign(task=task))
    if not any(map(len, parts)):
        raise SystemExit("no pulse task has run on real cells: `cellgrade fetch && dvc repro`")
    packs = pd.concat(parts)
    overall = packs.assign(task="**All**", layout="")
    publish("docs/more-results.md", "pack-matching", compare(pd.concat([packs, overall])))


if __name__ == "__main__":
    main()
