"""Bring the public data sets into `data/raw/`. Nothing else in cellgrade downloads."""

from __future__ import annotations

import csv
import logging
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatch
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from cellgrade.pipeline.datasets.salinas.published_tables import LAYOUTS
from cellgrade.pipeline.inputs.checksums import file_hash
from cellgrade.pipeline.inputs.downloads import Downloader
from cellgrade.pipeline.outputs.safe_writing import atomic_file
from cellgrade.readers.errors import CellgradeError

_MANIFEST = files("cellgrade.pipeline.datasets") / "sources.tsv"
_LACKING = ".lacking"  # in a data set's folder, for as long as that is not whole
_GRADER_WORKBOOKS = "pulsebat*_W_5000.xlsx"
#: A host may stop answering at any point. So first come the workbooks behind the shipped graders,
#: then the tasks that need few requests, and then the 240 files of two small tasks.
_ORDER = (
    _GRADER_WORKBOOKS,
    "pulsebat/*",
    "salinas/*",
    "sdu/*",
    "warwick_eis/*",
    "zhu_relaxation/*",
    "*",
)
#: Only studies and tests read the other files here. They come last, and their failure is no error.
_SPARE = ("pulsebat_*/*", "cyclers/*", "hppc_temperature/*", "modules/*")
_MOST_LISTED = 3
_ELSEWHERE = {
    "uconn_nmc": "download the raw CSV files from "
    "https://digitalcommons.lib.uconn.edu/reil_datasets/2/ into {folder}",
}


@dataclass
class FetchSummary:
    """What `fetch` did; `str()` of it is the message for the user. Paths are under the root."""

    fetched: list[str] = field(default_factory=list)
    #: Files that were already in place, with the right checksum.
    present: list[str] = field(default_factory=list)
    #: The cause, by file; or by data set, where one that was asked for by name cannot be had.
    failed: dict[str, str] = field(default_factory=dict)
    #: Why, by data set or file, for what is not offered, or failed and no task needs. No error.
    skipped: dict[str, str] = field(default_factory=dict)
    #: What is in doubt, by file, about one that was fetched all the same.
    warnings: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        lines = [
            f"{len(self.fetched)} files fetched, {len(self.present)} already in place, "
            f"{len(self.failed)} failed"
        ]
        remarks = {"failed": self.failed, "warning": self.warnings, "skipped": self.skipped}
        for word, causes in remarks.items():
            for cause in dict.fromkeys(causes.values()):
                paths = [path for path in causes if causes[path] == cause]
                lines.append(f"{word}: {_some(paths)}: {cause}")
        return "\n".join(lines)


class _File(NamedTuple):
    path: str
    url: str
    sha256: str


def fetch(
    names: Iterable[str] = (),
    mirror: str | os.PathLike[str] | None = None,
    root: str | os.PathLike[str] = Path("data/raw"),
    progress: Callable[[int, int], None] | None = None,
) -> FetchSummary:
    """Get public data. A file lands only whole and with the right SHA-256; if not, the rest go on.

    A download of `salinas` with another SHA-256 lands with a warning, if its layout is right.

    Args:
        names: The data sets; all by default.
        mirror: A copy of `data/raw/` to take them from. With it, nothing is downloaded.
        root: Where they go.
        progress: Called with the steps done and their total.
    """
    data_sets, asked = _data_sets(), list(dict.fromkeys(names))
    for name in asked:
        if name not in data_sets:
            raise CellgradeError(f"unknown data set {name!r}; choose from {', '.join(data_sets)}")
    chosen = {name: data_sets[name] for name in asked or data_sets}
    if mirror is not None and not any((Path(mirror) / name).is_dir() for name in data_sets):
        raise CellgradeError(
            f"{mirror} is not a mirror: it must be a folder that holds at least one of "
            f"{', '.join(data_sets)}"
        )
    job = _Job(Path(root), None if mirror is None else Path(mirror), by_name=bool(asked))
    total = sum(map(len, chosen.values()))
    due = [file for name, listed in chosen.items() for file in job.prepare(name, listed)]
    report = progress or (lambda done, total: None)
    with closing(job.downloader):
        done = total - len(due)
        report(done, total)
        for file in sorted(due, key=_rank):
            job.take(file)
            done += 1
            report(done, total)
    for name, listed in chosen.items():
        job.tidy(name, listed)
    return job.summary


def _is_spare(file: _File) -> bool:
    if fnmatch(file.path, _GRADER_WORKBOOKS):
        return False
    return any(fnmatch(file.path, pattern) for pattern in _SPARE)


def _rank(file: _File) -> int:
    """The file's turn in a fetch."""
    if _is_spare(file):
        return len(_ORDER)
    return next(place for place, pattern in enumerate(_ORDER) if fnmatch(file.path, pattern))


def warn_if_incomplete(root: Path, *names: str) -> None:
    """Log which files are lacking from these data sets, if a fetch of them did not finish."""
    for name in names:
        marker = root / name / _LACKING
        if marker.is_file():
            logging.getLogger(__name__).warning(
                "%s is not whole: it lacks %s. Run `cellgrade fetch %s`; %s lists them all.",
                root / name,
                _some(marker.read_text(encoding="utf-8").splitlines()),
                name,
                marker,
            )


@dataclass
class _Job:
    root: Path
    mirror: Path | None
    by_name: bool
    summary: FetchSummary = field(default_factory=FetchSummary)
    downloader: Downloader = field(default_factory=Downloader)
    lacking: dict[str, list[str]] = field(default_factory=dict)  # by data set

    def prepare(self, name: str, listed: list[_File]) -> list[_File]:
        """The files of a data set that are wanted and can be had."""
        wanted = [file for file in listed if not _is_right(self.root / file.path, file.sha256)]
        self.summary.present += [file.path for file in listed if file not in wanted]
        offered = [file for file in wanted if self._offers(file)]
        if not offered and len(wanted) == len(listed):
            outcome = self.summary.failed if self.by_name else self.summary.skipped
            outcome[name] = self._why_not(name)
            return []
        for file in wanted:
            if file not in offered:
                self.summary.skipped[file.path] = self._why_not(name)

        # Beside published files, those without an address are notes that no task needs.
        published = any(file.url for file in listed)
        self._mark(name, [file.path for file in wanted if file.url or not published])
        return offered

    def take(self, file: _File) -> None:
        try:
            self._land(file)
        except CellgradeError as error:
            if self.mirror is None and not self.by_name and _is_spare(file):
                self.summary.skipped[file.path] = f"{error} (no task needs it)"
            else:
                self.summary.failed[file.path] = str(error)
        else:
            self.summary.fetched.append(file.path)
            name = file.path.split("/")[0]
            self._mark(name, [path for path in self.lacking[name] if path != file.path])

    def tidy(self, name: str, listed: list[_File]) -> None:
        """A data set of which nothing came leaves no folder."""
        if name in self.lacking and not any((self.root / file.path).exists() for file in listed):
            self._mark(name, [])
            for folder in sorted((self.root / name).glob("**/"), reverse=True):
                with suppress(OSError):
                    folder.rmdir()  # only succeeds on the empty ones

    def _offers(self, file: _File) -> bool:
        return bool(file.url) if self.mirror is None else (self.mirror / file.path).is_file()

    def _why_not(self, name: str) -> str:
        if self.mirror is not None:
            return f"not in {self.mirror}"
        advice = _ELSEWHERE.get(name, "only a mirror has it (--from), and no task needs it")
        return f"no public address: {advice.format(folder=self.root / name)}"

    def _mark(self, name: str, lacking: list[str]) -> None:
        """Record the files that a data set lacks, for `warn_if_incomplete`."""
        self.lacking[name] = lacking
        marker = self.root / name / _LACKING
        if lacking:
            with atomic_file(marker) as temporary:
                temporary.write_text("\n".join(lacking) + "\n", encoding="utf-8")
        elif marker.exists():
            marker.unlink()

    def _land(self, file: _File) -> None:
        origin = file.url if self.mirror is None else self.mirror / file.path
        try:
            with atomic_file(self.root / file.path) as temporary:
                if self.mirror is None:
                    self.downloader.get(file.url, temporary)
                else:
                    shutil.copyfile(origin, temporary)
                warning = self._check(file, temporary, str(origin))
        except OSError as error:
            raise CellgradeError(f"cannot read {origin}: {error.strerror or error}") from error
        if warning:
            self.summary.warnings[file.path] = warning

    def _check(self, file: _File, copy: Path, origin: str) -> str:
        """Raise if the copy may not be kept. Otherwise give what is in doubt about it, if anything.

        The checksums of the files in `LAYOUTS` are those of copies taken as text, and were never
        compared with what their addresses serve. So a download of one may differ from its checksum.
        """
        if (found := file_hash(copy)) == file.sha256:
            return ""
        mismatch = f"checksum mismatch: {origin} has SHA-256 {found}, not {file.sha256}"
        if self.mirror is None and file.path in LAYOUTS:
            difference = LAYOUTS[file.path].difference(copy)
            if not difference:
                return f"{mismatch}. Its headings and counts are right, so it was kept"
            mismatch += f", and {difference}"
        raise CellgradeError(f"{mismatch}. It is damaged or another version, and was not kept")


def _data_sets() -> dict[str, list[_File]]:
    found: dict[str, list[_File]] = {}
    for row in csv.DictReader(_MANIFEST.read_text(encoding="utf-8").splitlines(), delimiter="\t"):
        file = _File(row["path"], row["url"], row["sha256"])
        found.setdefault(file.path.split("/")[0], []).append(file)
    return found


def _is_right(path: Path, sha256: str) -> bool:
    try:
        return file_hash(path) == sha256
    except OSError:
        return False


def _some(paths: list[str]) -> str:
    more = f" and {len(paths) - _MOST_LISTED} more" if len(paths) > _MOST_LISTED else ""
    return ", ".join(paths[:_MOST_LISTED]) + more
