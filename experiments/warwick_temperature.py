"""Does a grader trained at 25 °C hold on real spectra taken at 15 and at 35 °C?"""

from __future__ import annotations

import pandas as pd

from cellgrade.experiments.tools.common import STUDIES
from cellgrade.experiments.tools.held_out import HeldOut, figures
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.safety import SafetyLimits
from cellgrade.pipeline.datasets.warwick.source import SOURCE, WarwickOptions
from cellgrade.pipeline.inputs.extraction import Request, describe
from cellgrade.pipeline.reports.markdown import percent
from cellgrade.pipeline.stages import RAW


def temperature_table(task: HeldOut) -> pd.DataFrame:
    rows = []
    for celsius, stated in ((25, 25), (15, 15), (35, 35), (15, None), (35, None)):
        request = Request(WarwickOptions(temperatures_c=(celsius,)), "eis", None, SafetyLimits())
        table = describe(SOURCE.load(RAW, request), "eis")
        grades = task.grade(table.assign(group=table["cell_id"], temperature_c=stated))
        found, known = figures(grades), grades[grades["grade"] != ""]
        rows.append(
            {
                "Tested at": f"{celsius} °C" + ("" if stated else ", not stated"),
                "Mean error": found["error"],
                "Coverage": percent(found["coverage"]),
                "Median width": found["width"],
                "Out of distribution": percent(1 - len(known) / len(grades)),
                "Coverage without them": percent(figures(known)["coverage"]) if len(known) else "",
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    publish(STUDIES, "warwick", temperature_table(HeldOut.of("eis-warwick")))


if __name__ == "__main__":
    main()
