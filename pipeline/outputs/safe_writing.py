"""Write outputs so that nothing is lost: never half-written, never over an input."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cellgrade.readers.errors import CellgradeError

_CAUSES = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is used up",
    errno.EFBIG: "the file is larger than this system allows",
    errno.EROFS: "the disk is read-only",
}
_PARTIAL = ".partial-"


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden temporary path, with the same suffix, that becomes `path` on success."""
    target = Path(os.path.realpath(path))
    temporary = beside(target)
    try:
        with writing(path):
            if target.exists() and not target.is_file():
                raise CellgradeError(f"cannot write {path}: it is a folder or a device, not a file")
            target.parent.mkdir(parents=True, exist_ok=True)
            temporary.touch(exist_ok=False)
        with writing(path, only=temporary):
            yield temporary
        with writing(path):
            _flush(temporary)
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def create_file(path: Path, content: bytes) -> bool:
    """Write a new file, unless the name is taken. Of two runs at once, only one gets the name."""
    with writing(path):
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            return False
    try:
        with atomic_file(path) as temporary:
            temporary.write_bytes(content)
    except BaseException:
        path.unlink()
        raise
    return True


@contextmanager
def atomic_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty hidden folder that takes the place of `path`, and all in it, on success.

    The old folder is deleted only once the new one stands. A run killed between the two renames
    leaves it as `.previous-NAME`, and the next run puts it back.
    """
    target = Path(os.path.realpath(path))
    if Path.cwd().is_relative_to(target):
        raise CellgradeError(f"cannot write {path}: it would replace the folder you are working in")
    temporary, previous = beside(target), target.with_name(f".previous-{target.name}")
    try:
        with writing(path):
            if target.exists() and not target.is_dir():
                raise CellgradeError(f"cannot write {path}: it is a file, not a folder")
            _settle(previous, target)
            temporary.mkdir(parents=True)
        with writing(path, only=temporary):
            yield temporary
        with writing(path):
            for file in temporary.rglob("*"):
                if file.is_file():
                    _flush(file)
            try:
                if target.exists():
                    target.rename(previous)
                temporary.rename(target)
            finally:
                _settle(previous, target)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def check_output(
    out: str | os.PathLike[str],
    inputs: Iterable[str | os.PathLike[str]] = (),
    suffixes: Collection[str] | None = None,
) -> None:
    """Refuse, before any work, an output that would replace an input or cannot be written.

    `inputs` are files or folders. With `suffixes`, `out` is a file whose name ends in one of them;
    without, it is any file or folder.
    """
    if suffixes is not None:
        check_suffix(out, suffixes)
    target = Path(os.path.realpath(out))
    with writing(out):
        if target.exists():
            for given in inputs:
                if _overlap(target, Path(os.path.realpath(given))):
                    raise CellgradeError(
                        f"cannot write {out}: it would overwrite the input {given}. "
                        "Choose another output"
                    )
            if suffixes is not None and not target.is_file():
                raise CellgradeError(f"cannot write {out}: it is a folder or a device, not a file")
            if not os.access(target, os.W_OK):
                raise CellgradeError(f"cannot write {out}: it is read-only")
        nearest = next(folder for folder in target.parents if folder.exists())
        if not nearest.is_dir():
            raise CellgradeError(f"cannot write {out}: {nearest} is a file, not a folder")
        tempfile.TemporaryFile(dir=nearest).close()


@contextmanager
def writing(path: str | os.PathLike[str], only: Path | None = None) -> Iterator[None]:
    """Turn a failure to write into a message. With `only`, other files' errors pass through."""
    try:
        yield
    except OSError as error:
        code = error.errno or 0
        if only and code not in _CAUSES and not str(error.filename).startswith(str(only)):
            raise
        cause = _CAUSES.get(code) or (os.strerror(code).lower() if code else str(error))
        if code in (errno.EEXIST, errno.ENOTDIR):
            cause = "a part of the path is a file, not a folder"
        elif isinstance(error, PermissionError) and os.name == "nt":
            cause += " (is it open in another program?)"
        raise CellgradeError(f"cannot write {path}: {cause}") from error


def check_suffix(path: str | os.PathLike[str], suffixes: Collection[str]) -> None:
    if not Path(path).name.lower().endswith(tuple(suffixes)):
        raise CellgradeError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")


def _overlap(target: Path, given: Path) -> bool:
    if not given.exists():
        return False
    return target.samefile(given) or given.is_relative_to(target) or target.is_relative_to(given)


def beside(target: Path) -> Path:
    # The name's tail keeps the suffix, and stays within any file system's limit on a name.
    return target.with_name(f"{_PARTIAL}{os.urandom(4).hex()}-{target.name[-50:]}")


def _flush(file: Path) -> None:
    with file.open("rb+" if os.name == "nt" else "rb") as stream:
        os.fsync(stream.fileno())


def _settle(previous: Path, target: Path) -> None:
    """Drop a folder that was moved aside if its successor stands; otherwise put it back."""
    if target.exists():
        shutil.rmtree(previous, ignore_errors=True)
    elif previous.exists():
        previous.rename(target)
