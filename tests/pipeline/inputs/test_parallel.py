import importlib.util
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from cellgrade.features.pulse import FEATURES
from cellgrade.models.grader import Grader, Manifest
from cellgrade.models.recipe import Recipe
from cellgrade.models.settings import Search
from cellgrade.models.training import fit_estimator
from cellgrade.pipeline.grade import grade
from cellgrade.pipeline.inputs import workers as _workers
from cellgrade.pipeline.inputs.extraction import extract_file
from cellgrade.pipeline.inputs.parallel import map_files
from cellgrade.pipeline.simulate import simulate
from cellgrade.pipeline.source_files import source_files
from cellgrade.readers.errors import CellgradeError, InputError

posix = pytest.mark.skipif(os.name != "posix", reason="kills processes with SIGKILL")

# A module that every process can import. It logs each call, and waits at a file that has a gate.
JOB = """
import os, signal, time
import pandas as pd

def read(path):
    with (path.parent / "calls.log").open("a") as log:
        log.write(f"{path.stem} {os.getpid()}\\n")
    while path.with_suffix(".gate").exists():
        time.sleep(0.02)
    text = path.read_text()
    if text == "fatal":
        os.kill(os.getpid(), signal.SIGKILL)
    return pd.DataFrame({"cell_id": [path.stem], "source": [str(path)], "value": [float(text)]})
"""


@pytest.fixture(scope="module")
def job_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    (folder / "parallel_job.py").write_text(JOB)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        yield folder


@pytest.fixture
def read(job_folder):
    return importlib.import_module("parallel_job").read


@pytest.fixture
def files(tmp_path):
    (tmp_path / "in").mkdir()
    paths = [tmp_path / "in" / f"{number:03}.txt" for number in range(40)]
    for number, path in enumerate(paths):
        path.write_text(str(number))
    return paths


def calls(files):
    log = files[0].parent / "calls.log"
    lines = log.read_text().split("\n")[:-1] if log.exists() else []
    return [(line.split()[0], int(line.split()[1])) for line in lines]


def table(frames):
    return pd.concat(frames, ignore_index=True)


def until(condition):
    for _ in range(3000):
        if found := condition():
            return found
        time.sleep(0.02)
    raise AssertionError("waited a minute in vain")


def test_a_few_small_files_stay_in_this_process(read, files):
    assert table(map_files(read, files[:3]))["value"].tolist() == [0, 1, 2]
    assert {pid for _, pid in calls(files)} == {os.getpid()}
    assert list(map_files(read, [])) == []


@pytest.mark.parametrize("fork", [True, False])
def test_many_files_go_to_other_processes_and_come_back_in_order(read, files, monkeypatch, fork):
    if not fork:
        monkeypatch.setattr(_workers, "_can_fork", lambda: False)
    seen = []
    result = table(map_files(read, files, progress=lambda *counts: seen.append(counts)))
    assert result["value"].tolist() == list(range(40))
    assert os.getpid() not in {pid for _, pid in calls(files)}
    assert seen == [(done, 40) for done in range(41)]


def test_workers_run_only_a_bounded_way_ahead(read, files, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    results = map_files(read, files)
    next(results)
    time.sleep(0.3)
    results.close()
    assert len(calls(files)) <= 16


def test_an_error_in_the_function_reaches_the_caller(read, files):
    files[7].write_text("seven")
    with pytest.raises(ValueError, match="seven"):
        list(map_files(read, files))


@posix
def test_a_file_that_kills_its_worker_is_named_and_costs_no_other_file(read, files):
    files[36].write_text("fatal")
    with pytest.raises(InputError, match=r"036\.txt: the process reading it died"):
        list(map_files(read, files))
    result = table(map_files(read, files, on_crash=lambda *_: pd.DataFrame({"value": [-1.0]})))
    assert result["value"].tolist() == [*range(36), -1, 37, 38, 39]


def test_the_journal_redoes_only_what_changed(read, files, tmp_path):
    files = files[:4]
    run = partial(map_files, read, files, journal=tmp_path / "journal")
    first = table(run(key="a"))
    pd.testing.assert_frame_equal(table(run(key="a")), first)
    assert len(calls(files)) == 4

    files[1].write_text("100")
    assert table(run(key="a"))["value"].tolist() == [0, 100, 2, 3]
    assert len(calls(files)) == 5

    table(run(key="b"))
    assert len(calls(files)) == 9


def test_a_journal_entry_cut_short_is_done_again(read, files, tmp_path):
    run = partial(map_files, read, files[:2], journal=tmp_path / "journal")
    first = table(run())
    for entry, length in zip((tmp_path / "journal").iterdir(), (0, -20), strict=True):
        entry.write_bytes(entry.read_bytes()[:length])
    pd.testing.assert_frame_equal(table(run()), first)


@posix
def test_a_killed_run_leaves_no_workers_and_resumes(read, files, tmp_path):
    psutil = pytest.importorskip("psutil")
    journal = tmp_path / "journal"
    files[20].with_suffix(".gate").touch()
    script = (
        "import sys, parallel_job; from cellgrade.pipeline.inputs.parallel import map_files\n"
        "for row in map_files(parallel_job.read, sys.argv[2:], journal=sys.argv[1]):\n"
        "    print(row.cell_id[0], flush=True)"
    )
    command = [sys.executable, "-c", script, journal, *files]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
        finished = {run.stdout.readline().strip() for _ in range(20)}
        workers = psutil.Process(run.pid).children()
        run.kill()

    def alive(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert workers
    until(lambda: not any(map(alive, workers)))
    files[20].with_suffix(".gate").unlink()
    before = len(calls(files))
    assert table(map_files(read, files, journal=journal))["value"].tolist() == list(range(40))
    redone = {name for name, _ in calls(files)[before:]}
    assert len(finished) == 20
    assert "020" in redone
    assert not redone & finished


@pytest.fixture
def cluster(job_folder, tmp_path):
    """A real scheduler and two worker processes on loopback: (address, workers by process id)."""
    distributed = pytest.importorskip("distributed", reason="needs the `cluster` extra")
    contact = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", contact]

    def start(role, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *common, *options]
        return subprocess.Popen(command, cwd=job_folder, stderr=subprocess.DEVNULL)

    processes = [start("scheduler", "--port", "0")]
    processes += [start("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)]
    try:
        until(contact.exists)
        with distributed.Client(scheduler_file=contact, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        yield address, {worker.pid: worker for worker in processes[1:]}
    finally:
        for process in processes:
            process.kill()
            process.wait()


@posix
def test_a_cluster_gives_the_local_output_also_when_a_worker_is_killed(
    read, files, cluster, monkeypatch, tmp_path
):
    address, workers = cluster
    monkeypatch.chdir(tmp_path)  # relative paths, from a folder that is not the workers'
    relative = [Path("in") / file.name for file in files]
    gate = files[0].with_suffix(".gate")
    gate.touch()  # holds one worker up, or it would finish these before Dask thinks of the other
    with ThreadPoolExecutor(1) as background:
        run = background.submit(table, map_files(read, relative, scheduler=address))
        try:
            until(lambda: len({pid for _, pid in calls(files)}) > 1)
        finally:
            gate.unlink()
    remote = run.result()
    assert {pid for _, pid in calls(files)} == set(workers)
    local = table(map_files(read, relative))
    pd.testing.assert_frame_equal(remote, local)

    before = len(calls(files))
    with monkeypatch.context() as patch:
        patch.setattr(_workers, "package_hash", lambda: "that of other code")
        with pytest.raises(CellgradeError, match=r"has other code.*Install the same cellgrade"):
            list(map_files(read, relative, scheduler=address))
    assert len(calls(files)) == before

    gate = files[20].with_suffix(".gate")
    gate.touch()
    with ThreadPoolExecutor(1) as background:
        run = background.submit(table, map_files(read, relative, scheduler=address))
        try:
            victim = workers[until(lambda: dict(calls(files)[before:]).get("020"))]
            victim.send_signal(signal.SIGKILL)
            victim.wait()
        finally:
            gate.unlink()
    pd.testing.assert_frame_equal(run.result(), local)
    assert {pid for name, pid in calls(files)[before:] if name == "020"} == set(workers)


def test_each_task_checks_the_code_of_its_worker(tmp_path, monkeypatch):
    """As a worker may join after the start, or have been upgraded without a restart."""
    module = tmp_path / "text.py"
    module.write_text("LIMIT = 1")
    monkeypatch.setitem(source_files(), "readers/tables/text.py", module)
    first, second = _workers._only_with_our_code(), _workers._only_with_our_code()
    assert first(abs, -1) == 1
    module.write_text("LIMIT = 20")
    with pytest.raises(ImportError, match="has other code"):
        second(abs, -1)


def test_a_worker_that_cannot_see_a_file_says_so(read, tmp_path):
    with pytest.raises(CellgradeError, match=r"cannot see .*a\.txt"):
        _workers._run_there(read, Path("a.txt"), tmp_path / "a.txt", exists=True)


def test_a_scheduler_that_does_not_answer_is_named(read, files, monkeypatch):
    pytest.importorskip("distributed", reason="needs the `cluster` extra")
    monkeypatch.setattr(_workers, "_CONNECT_S", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(CellgradeError, match=f"no Dask scheduler answers at {address}"):
            list(map_files(read, files, scheduler=address))


def test_a_missing_dask_is_explained(read, files, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CellgradeError, match="needs Dask, which is not installed"):
        list(map_files(read, files, scheduler="unused"))


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    """A folder with a small `grader`, a `pallet` of 40 files, and its grades from a local run."""
    folder = tmp_path_factory.mktemp("line")
    (source,) = simulate(folder, cells=39)
    tests = extract_file(source, "pulse")
    recipe = Recipe(FEATURES.inputs, search=Search(learners=("ridge",), trials=1))
    estimator = fit_estimator(tests.assign(group=tests["cell_id"]), recipe).estimator
    manifest = Manifest(name="small", origin="simulated", kind="pulse", features=estimator.inputs)
    for name in ("grader", "pallet"):
        (folder / name).mkdir()
    Grader(manifest, estimator).save(folder / "grader")
    header, *rows = source.read_text().splitlines(keepends=True)
    for number, row in enumerate(rows):
        (folder / "pallet" / f"{number:02}.csv").write_text(header + row)
    (folder / "pallet" / "empty.csv").touch()
    with chdir(folder):
        grades = grade("pallet", model="grader", out="local.csv").grades
    assert (len(grades), len(grades[["soh", "resistance_ohm"]].dropna().drop_duplicates())) == (
        40,
        39,
    )
    return folder


@posix
def test_grading_on_a_cluster_that_loses_a_worker_gives_the_local_file(line, cluster, monkeypatch):
    address, workers = cluster
    victim = workers[min(workers)]
    monkeypatch.chdir(line)

    def kill_midway(done, _):
        if done == 10:
            victim.kill()

    grade("pallet", model="grader", out="cluster.csv", scheduler=address, progress=kill_midway)
    assert victim.wait(60) == -signal.SIGKILL
    assert Path("cluster.csv").read_bytes() == Path("local.csv").read_bytes()


@posix
def test_killed_grading_leaves_no_output_and_resumes_to_the_same_file(line, monkeypatch):
    monkeypatch.chdir(line)
    script = (
        "import os; from cellgrade.pipeline.grade import grade\n"
        "grade('pallet', model='grader', out='resumed.csv',\n"
        "      progress=lambda done, _: done == 25 and os.kill(os.getpid(), 9))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert not Path("resumed.csv").exists()

    seen = []
    grade("pallet", model="grader", out="resumed.csv", progress=lambda done, _: seen.append(done))
    assert seen[0] == 25
    assert Path("resumed.csv").read_bytes() == Path("local.csv").read_bytes()
    assert not Path(".resumed.csv.resume").exists()
