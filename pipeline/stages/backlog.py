"""Graders that wait to be logged in MLflow.

After each stage, DVC spends about as long on its lock file as logging a grader takes. So in a run
of the whole pipeline, the stage server logs in those pauses, and `overview` logs what is left.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from cellgrade.readers.errors import CellgradeError


@dataclass
class Backlog:
    #: Whether a grader may wait. If not, it is logged at once.
    is_open: bool = False
    tasks: list[str] = field(default_factory=list)

    def add(self, task: str) -> None:
        if self.is_open:
            self.tasks.append(task)
        else:
            _register([task])

    def log_earlier(self) -> None:
        """Log all but the newest, whose files DVC may be moving into its cache just now."""
        earlier, self.tasks = self.tasks[:-1], self.tasks[-1:]
        self._log(earlier)

    def log_all(self) -> None:
        waiting, self.tasks = self.tasks, []
        self._log(waiting)

    def _log(self, tasks: list[str]) -> None:
        try:
            if tasks:
                _register(tasks)
        except CellgradeError:
            self.is_open = False  # the next stage then meets the same fault, and stops the run


def _register(tasks: list[str]) -> None:
    from cellgrade.pipeline.stages.register import register  # the server starts without libraries

    register(tasks)


BACKLOG = Backlog()
