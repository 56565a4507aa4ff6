import hashlib
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from cellgrade.pipeline import fetch as module
from cellgrade.pipeline.datasets.salinas.published_tables import Layout
from cellgrade.pipeline.fetch import fetch, warn_if_incomplete
from cellgrade.pipeline.inputs import downloads
from cellgrade.readers.errors import CellgradeError

PUBLISHED = {f"alpha/deep/{n}.bin": bytes([n]) * 5000 for n in range(5)} | {"beta/b.bin": b"b"}
UNPUBLISHED = {"alpha/notes.txt": b"notes", "uconn_nmc/pulses.parquet": b"pulses"}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path[1:]
        self.server.asked.append(name)
        if self.server.mute:
            return
        if self.server.refusals:
            status, wait = self.server.refusals.pop(0)
            self.send_response(status)
            if wait:
                self.send_header("Retry-After", wait)
            self.end_headers()
            return
        if name not in self.server.content:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(PUBLISHED[name])))
        self.end_headers()
        self.wfile.write(self.server.content[name])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server, and a manifest that points at nothing else."""
    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.content, server.asked, server.mute = dict(PUBLISHED), [], False
    server.refusals, server.waits = [], []
    monkeypatch.setattr(downloads, "sleep", server.waits.append)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    rows = ["path\turl\tsha256"]
    for name, content in (PUBLISHED | UNPUBLISHED).items():
        url = f"http://127.0.0.1:{server.server_port}/{name}" if name in PUBLISHED else ""
        rows.append(f"{name}\t{url}\t{hashlib.sha256(content).hexdigest()}")
    (tmp_path / "sources.tsv").write_text("\n".join(rows))
    monkeypatch.setattr(module, "_MANIFEST", tmp_path / "sources.tsv")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def root(tmp_path):
    return tmp_path / "raw"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def test_downloads_once_and_says_where_the_rest_is(server, root):
    steps = []
    summary = fetch(root=root, progress=lambda *step: steps.append(step))
    assert contents(root) == PUBLISHED
    assert not summary.failed
    assert "digitalcommons.lib.uconn.edu" in summary.skipped["uconn_nmc"]
    assert steps[-1] == (8, 8)

    server.asked.clear()
    (root / "beta/b.bin").write_bytes(b"damaged")
    again = fetch(root=root)
    assert server.asked == again.fetched == ["beta/b.bin"]
    assert len(again.present) == 5
    assert contents(root) == PUBLISHED


def test_failures_name_their_cause_and_the_data_set_is_not_taken_for_whole(server, root, caplog):
    server.content["alpha/deep/0.bin"] = b"x" * 5000
    server.content["alpha/deep/1.bin"] = b"cut"
    del server.content["alpha/deep/2.bin"]
    summary = fetch(root=root)
    for number, cause in enumerate(["checksum mismatch", "broke off", "answered 404"]):
        assert cause in summary.failed[f"alpha/deep/{number}.bin"]
    assert set(contents(root)) == {*list(PUBLISHED)[3:], "alpha/.lacking"}
    warn_if_incomplete(root, "alpha", "beta")
    assert "lacks alpha/deep/0.bin, alpha/deep/1.bin, alpha/deep/2.bin." in caplog.text
    assert "beta" not in caplog.text

    server.content = PUBLISHED
    fetch(root=root)
    assert contents(root) == PUBLISHED


def test_an_interrupted_fetch_leaves_the_list_of_what_is_lacking(server, root):
    def interrupt(done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fetch(["alpha"], root=root, progress=interrupt)
    assert contents(root)["alpha/.lacking"].split() == [b"alpha/deep/3.bin", b"alpha/deep/4.bin"]


def test_a_dead_host_is_given_up_on_and_leaves_nothing(server, root):
    server.mute = True
    summary = fetch(root=root)
    assert len(set(server.asked)) == 3
    assert server.waits == [1, 2, 4, 8] * 3
    assert set(summary.failed) == set(PUBLISHED)
    assert "and 3 more: no answer from 127.0.0.1" in str(summary)
    assert list(root.iterdir()) == []


def test_a_busy_host_is_waited_for_as_long_as_it_asks(server, root):
    in_a_minute = formatdate(time.time() + 60, usegmt=True)
    server.refusals = [(429, "17"), (503, None), (403, in_a_minute), (429, "soon")]
    assert not fetch(root=root).failed
    assert contents(root) == PUBLISHED
    assert server.waits == [17, 2, pytest.approx(55, abs=5), 8]


def test_a_host_that_asks_for_an_hour_is_left_alone(server, root):
    server.refusals = [(429, "3600")]
    assert "limits requests: fetch again in about 60 min" in str(fetch(root=root))
    assert (len(server.asked), server.waits) == (1, [])


def test_what_tasks_need_comes_first_and_only_its_failure_is_an_error(server, root, tmp_path):
    due = ["pulsebat_full/LMO_25Ah_W_5000.xlsx", "sdu/a.mat", "stanford/b.xlsx"]
    spare = ["cyclers/c.csv", "pulsebat_full/LMO_25Ah_W_100.xlsx"]
    rows = [
        f"{name}\thttp://127.0.0.1:{server.server_port}/{name}\t0" for name in spare + due[::-1]
    ]
    (tmp_path / "sources.tsv").write_text("\n".join(["path\turl\tsha256", *rows]))
    summary = fetch(root=root)
    assert server.asked == due + spare
    assert (list(summary.failed), list(summary.skipped)) == (due, spare)
    assert list(fetch(["cyclers"], root=root).failed) == spare[:1]


def test_a_mirror_is_checked_and_never_falls_back_on_the_web(server, root, tmp_path):
    mirror = fill(tmp_path / "mirror", PUBLISHED | UNPUBLISHED | {"beta/b.bin": b"other"})
    summary = fetch(mirror=mirror, root=root)
    assert f"checksum mismatch: {mirror / 'beta/b.bin'}" in summary.failed["beta/b.bin"]
    assert set(contents(root)) == set(PUBLISHED | UNPUBLISHED) - {"beta/b.bin"}
    assert server.asked == []


def test_a_partial_mirror_fails_only_what_was_asked_for_by_name(server, root, tmp_path):
    mirror = fill(tmp_path / "mirror", {"beta/b.bin": b"b"})
    summary = fetch(mirror=mirror, root=root)
    assert summary.fetched == ["beta/b.bin"]
    assert (summary.failed, set(summary.skipped)) == ({}, {"alpha", "uconn_nmc"})
    assert fetch(["alpha"], mirror, root).failed == {"alpha": f"not in {mirror}"}


def test_mistyped_names_and_mirrors_are_refused(server, root, tmp_path):
    with pytest.raises(CellgradeError, match="unknown data set 'alfa'; choose from alpha, beta"):
        fetch(["alfa"], root=root)
    with pytest.raises(CellgradeError, match="nowhere is not a mirror"):
        fetch(mirror=tmp_path / "nowhere", root=root)


@pytest.mark.parametrize(("name", "files"), [("pulsebat", 5), ("salinas", 3)])
def test_the_shipped_checksums_are_those_of_the_real_files(real, root, name, files):
    summary = fetch([name], mirror=real(name).parent, root=root)
    assert (len(summary.fetched), summary.failed) == (files, {})


@pytest.fixture
def small_table(monkeypatch):
    """`beta/b.bin` is pinned as a table of two cells in one pack, of which one has a result."""
    layout = Layout(";", ("Code", "Ah"), cells=2, packs=1, result="Ah", results=1)
    monkeypatch.setattr(module, "LAYOUTS", {"beta/b.bin": layout})
    return b"Code;Ah\r\nA;2,1\r\nA;\r\n"


def serve(server, monkeypatch, name, content):
    """Serve other content than was pinned, whole."""
    monkeypatch.setitem(PUBLISHED, name, content)
    server.content[name] = content


def test_a_download_with_the_right_layout_is_kept_with_a_warning(
    server, root, small_table, monkeypatch
):
    serve(server, monkeypatch, "beta/b.bin", small_table)
    serve(server, monkeypatch, "alpha/deep/0.bin", small_table)
    summary = fetch(root=root)
    assert contents(root)["beta/b.bin"] == small_table
    assert "warning: beta/b.bin: checksum mismatch" in str(summary)
    assert list(summary.failed) == ["alpha/deep/0.bin"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"<html>Not found</html>", "its headings are not the published ones"),
        (b"", "it is no table"),
        (b"Code;Ah\nA;2,1\n", "it has 1 cells, not 2"),
        (b"Code;Ah\nA;2,1\nB;\n", "it has 2 packs, not 1"),
        (b"Code;Ah\nA;\nA;\n", "it has 0 values in column Ah, not 1"),
    ],
)
def test_a_download_with_another_layout_is_refused(
    server, root, small_table, monkeypatch, content, cause
):
    serve(server, monkeypatch, "beta/b.bin", content)
    assert cause in fetch(["beta"], root=root).failed["beta/b.bin"]
    assert contents(root) == {}


def test_the_right_layout_does_not_excuse_a_mirror(server, root, small_table, tmp_path):
    mirror = fill(tmp_path / "mirror", {"beta/b.bin": small_table})
    assert "checksum mismatch" in fetch(["beta"], mirror, root).failed["beta/b.bin"]
