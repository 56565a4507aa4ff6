"""Write the life table of docs/more-results.md from the real metrics of the task `sdu-life`."""

from __future__ import annotations

import pandas as pd

from cellgrade.experiments.tools.publish import publish
from cellgrade.experiments.tools.results import real_metrics
from cellgrade.pipeline.reports.markdown import percent


def main() -> None:
    if not (metrics := real_metrics().get("sdu-life")):
        raise SystemExit("sdu-life has no real metrics: run `cellgrade fetch` and `dvc repro`")
    shuffled = metrics["shuffled"]
    bootstrap = f"{metrics['mae_low_cycles']:.1f}", f"{metrics['mae_high_cycles']:.1f}"
    rows = [
        {
            "Folds": folds,
            "Median": f"{scores['baselines']['median']['mae_cycles']:.1f}",
            "Capacity alone": f"{scores['baselines']['capacity']['mae_cycles']:.1f}",
            "cellgrade": f"**{scores['mae_cycles']:.1f}**",
            "95 % interval, from": low,
            "95 % interval, to": high,
            "90 % interval covers": percent(scores["coverage"], 1),
            "Its median width": f"{scores['width_cycles']:.0f}",
        }
        for folds, scores, (low, high) in (
            ("Benchmark", metrics, bootstrap),
            (f"Shuffled, mean of {shuffled['repeats']}", shuffled, ("", "")),
        )
    ]
    publish("docs/more-results.md", "life", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
