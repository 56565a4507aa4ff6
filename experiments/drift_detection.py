"""Is another product of the same chemistry known for drift, and a one-sided pallet not?"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations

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


def own_pallets(tasks: dict[str, HeldOut]) -> pd.DataFrame:
    rows = []
    for name, task in tasks.items():
        flags = [task.grade(pallet)["drifted"].iloc[0] for pallet in _pallets(task.table)]
        rows.append({"Grader": name, "Own pallets": len(flags), "Taken for drift": sum(flags)})
    return pd.DataFrame(rows)


def other_products(tasks: dict[str, HeldOut]) -> pd.DataFrame:
    """Each grader against each other product of its chemistry."""
    rows = []
    for name, other in permutations(tasks, 2):
        if name.split()[0] == other.split()[0]:
            row = {"Grader": name, "Product": other}
            for title, step_v in (("Decided", 0.0), ("Decided, in 1 mV steps", 0.001)):
                tests = on_bench(tasks[other].table, Bench(resolution_v=step_v))
                row[title] = percent(_decided(tasks[name], tests))
            rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    tasks = {label: HeldOut.of(task) for task, label in PULSE_TASKS.items()}
    publish(STUDIES, "own-pallets", own_pallets(tasks))
    publish(STUDIES, "other-products", other_products(tasks))


if __name__ == "__main__":
    main()
