"""Is another product of the same chemistry known for drift, and a one-sided pallet not?"""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from cellgrade.experiments.tools.common import PULSE_TASKS, STUDIES
from cellgrade.experiments.tools.held_out import HeldOut
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.pulse.bench import Bench, on_bench
from cellgrade.pipeline.reports.markdown import percent

_LOT, _LOTS, _FEWEST = 50, 10, 10


def _pallets(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The most worn fifth, the healthiest fifth, each charge level, and the retests."""
    soh = table.groupby("cell_id")["soh"].first()
    for cells in (soh[soh <= soh.quantile(0.2)], soh[soh >= soh.quantile(0.8)]):
        yield table[table["cell_id"].isin(cells.index)]
    for _, own in table.groupby(table["soc_pct"].where(table["campaign"] == "grid", -1)):
        if len(own) >= _FEWEST:
            yield own


def _decided(task: HeldOut, other: pd.DataFrame) -> float:
    """Of random lots of the other product, declared as this one, with one test a cell."""
    facts = task.table.iloc[0][["nominal_ah", "group"]].to_dict()
    lots = (
        other.sample(frac=1, random_state=seed).drop_duplicates("cell_id").head(_LOT)
        for seed in range(_LOTS)
    )
    decisions = pd.concat(task.grade(lot.assign(**facts))["decision"] for lot in lots)
    return float((decisions != "retest").mean())


def drift_table(tasks: dict[str, HeldOut]) -> pd.DataFrame:
    rows = []
    for name, task in tasks.items():
        flags = [task.grade(pallet)["drifted"].iloc[0] for pallet in _pallets(task.table)]
        others = {n: one.table for n, one in tasks.items() if n != name and n[:3] == name[:3]}
        row = {"Grader": name, "Own pallets taken for drift": f"{sum(flags)} of {len(flags)}"}
        for title, step in (("Another product, decided", 0.0), ("The same in 1 mV steps", 0.001)):
            row[title] = "; ".join(
                f"{n}: {percent(_decided(task, on_bench(table, Bench(resolution_v=step))))}"
                for n, table in others.items()
            )
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    publish(STUDIES, "drift", drift_table({n: HeldOut(task) for task, n in PULSE_TASKS.items()}))


if __name__ == "__main__":
    main()
