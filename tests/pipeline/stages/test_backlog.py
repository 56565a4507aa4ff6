from unittest import mock

import pytest

from cellgrade.pipeline.stages import backlog
from cellgrade.readers.errors import CellgradeError


@pytest.fixture
def register():
    with mock.patch("cellgrade.pipeline.stages.register.register") as register:
        yield register


def test_a_grader_is_logged_only_once_dvc_has_finished_with_its_files(register):
    waiting = backlog.Backlog(is_open=True)
    for task in ("a", "b"):
        waiting.add(task)
        waiting.log_earlier()
    register.assert_called_once_with(["a"])
    waiting.log_all()
    assert register.call_args_list == [mock.call(["a"]), mock.call(["b"])]


def test_a_fault_between_stages_stops_the_next_stage(register):
    register.side_effect = CellgradeError("the server does not answer")
    waiting = backlog.Backlog(is_open=True, tasks=["a", "b"])
    waiting.log_earlier()
    with pytest.raises(CellgradeError, match="does not answer"):
        waiting.add("c")
