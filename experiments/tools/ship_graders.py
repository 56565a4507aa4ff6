"""Copy the real pulse graders from artifacts/ into the package."""

from __future__ import annotations

from pathlib import Path

from cellgrade.experiments.tools.common import PULSE_TASKS
from cellgrade.models.grader import Grader
from cellgrade.pipeline.outputs.safe_writing import atomic_folder
from cellgrade.pipeline.stages import ARTIFACTS


def main() -> None:
    graders = {task: Grader.load(ARTIFACTS / task) for task in PULSE_TASKS}
    if simulated := [task for task, grader in graders.items() if grader.manifest.origin != "real"]:
        raise SystemExit(
            f"only real graders ship: run `cellgrade fetch` for {', '.join(simulated)}"
        )
    for task, grader in graders.items():
        with atomic_folder(Path("pipeline/graders", task)) as folder:
            grader.save(folder)


if __name__ == "__main__":
    main()
