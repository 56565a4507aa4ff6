"""What kind of file this is, by its first bytes, and whether it is within our limits."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from cellgrade.readers.errors import CellgradeError, InputError

MAX_FILE_BYTES = 4 * 10**9
MAX_UNPACKED_BYTES = 2 * 10**9
MAX_COLUMNS = 2000
MAX_SHEET_CELLS = 100 * 10**6
#: The kind of file is told from so many of its first bytes.
START_BYTES = 4096

Container = Literal["text", "workbook", "parquet", "neware"]

_ARBIN = "an Arbin database; export it as CSV or xlsx from MITS Pro or Data Watcher"
_BIOLOGIC = "a BioLogic binary; export it as text (.mpt) from EC-Lab or BT-Lab"
_LANDT = "a Landt binary; export its records as CSV or xlsx from the LAND software"
_MACCOR = "a Maccor binary; export it as text with the MIMS Client or Maccor's export tool"
_ARCHIVE = "an archive; unpack it and give the files inside"
_ADVICE_BY_START = {
    b"BIO-LOGIC MODULAR FILE": _BIOLOGIC,
    b"\x00\x01\x00\x00Standard ": _ARBIN,
    b"MATLAB ": "a MATLAB file; save time, voltage and current as CSV with writetable",
    b"\x89HDF": "an HDF5 file; export time, voltage and current as CSV",
    b"SQLite format 3": "a database; export the test as CSV or text from the cycler's software",
    b"%PDF": "a PDF; export the test's data as CSV from the cycler's software",
    b"\x1f\x8b": _ARCHIVE,
    b"7z\xbc\xaf": _ARCHIVE,
    b"Rar!": _ARCHIVE,
}
_ADVICE_BY_SUFFIX = {".res": _ARBIN, ".mpr": _BIOLOGIC, ".cex": _LANDT, ".ccs": _LANDT}
_CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\n\r\f\x1a"))
#: In text, at most this share of the bytes are control characters.
_CONTROL_SHARE = 0.03
_ZIP_START, _OLD_EXCEL_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
#: An xlsx file's headings are within so many bytes of its shared strings, or of a sheet.
_SHARED_TEXT_BYTES, _SHEET_TEXT_BYTES = 1 << 22, 1 << 16
#: A sheet states its extent within so many bytes.
_EXTENT_BYTES = 2048


@contextmanager
def failing_as(path: Path, what: str) -> Iterator[None]:
    """Turn whatever a parsing library raises on a damaged file into an `InputError`."""
    try:
        yield
    except (CellgradeError, KeyboardInterrupt, SystemExit, GeneratorExit, MemoryError, ImportError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(path, f"cannot be opened: {error.strerror or error}") from error
    except BaseException as error:  # a panic in a Rust library is no `Exception`
        detail = (str(error).strip().splitlines() or [type(error).__name__])[0][:120]
        raise InputError(path, f"the {what} is corrupt or truncated ({detail})") from error


def check_width(path: Path, columns: int) -> None:
    """Refuse a table that is too wide."""
    if columns > MAX_COLUMNS:
        raise InputError(path, f"has {columns:,} columns; the limit is {MAX_COLUMNS:,}")


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by zeros in every other byte."""
    if start.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return "utf-32"
    if start.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    even, odd = (start[offset::2].count(0) / max(len(start) / 2, 1) for offset in (0, 1))
    if max(even, odd) > 0.5 and min(even, odd) < 0.05:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def identify(path: Path) -> Container:
    """The kind of file. Raises for one that is absent, empty, too large or not readable by us."""
    with failing_as(path, "file"):
        if path.exists() and not path.is_file():
            raise InputError(path, "is a folder or a device, not a file")
        size = path.stat().st_size
        with path.open("rb") as file:
            start = file.read(START_BYTES)
    if size == 0:
        raise InputError(path, "the file is empty")
    if size > MAX_FILE_BYTES:
        raise InputError(path, f"is {size / 1e9:.1f} GB; the limit is {MAX_FILE_BYTES / 1e9:g} GB")
    if start.startswith(_ZIP_START):
        return _identify_archive(path)
    if start.startswith(_OLD_EXCEL_START):
        return "workbook"
    if start.startswith(b"PAR1"):
        return "parquet"
    if start.startswith(b"NEWARE") and b"\0" in start:
        return "neware"
    advice = next((text for key, text in _ADVICE_BY_START.items() if start.startswith(key)), None)
    if advice is None:
        controls = len(start) - len(start.translate(None, _CONTROL_BYTES))
        if controls <= _CONTROL_SHARE * len(start) or wide_encoding(start):
            return "text"
        suffix = path.suffix.lower()
        advice = _MACCOR if re.fullmatch(r"\.\d{3}", suffix) else _ADVICE_BY_SUFFIX.get(suffix)
    unknown = "corrupt, or in a binary format that cellgrade does not read; export it as CSV"
    raise InputError(path, f"is {advice or unknown}")


def lacks_text(path: Path, start: bytes) -> bool:
    """Whether an xlsx file plainly has no heading that starts so, without loading a sheet."""
    if identify(path) != "workbook" or not zipfile.is_zipfile(path):
        return False
    with failing_as(path, "workbook"), zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if re.match(r"xl/(shared|worksh).*xml$", name)]
        for name in parts:
            size = _SHARED_TEXT_BYTES if "shared" in name else _SHEET_TEXT_BYTES
            with archive.open(name) as part:
                if re.search(rb">\s*" + start, part.read(size)):
                    return False
    return bool(parts)


def _identify_archive(path: Path) -> Container:
    with failing_as(path, "workbook or archive"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            limit = f"the limit is {MAX_UNPACKED_BYTES / 1e9:g} GB; export it as CSV"
            raise InputError(path, f"unpacks to {unpacked / 1e9:.1f} GB; {limit}")
        names = archive.namelist()
        if any(name.endswith(".ndc") for name in names):
            if damaged := archive.testzip():
                raise InputError(path, f"the Neware file is corrupt in its part {damaged}")
            return "neware"
        if not any(name.startswith("xl/") or name == "content.xml" for name in names):
            raise InputError(path, f"is {_ARCHIVE}")
        for name in names:
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with archive.open(name) as sheet:
                    _check_extent(path, sheet.read(_EXTENT_BYTES))
    return "workbook"


def _check_extent(path: Path, start: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one stray far-off cell could exhaust memory."""
    extent = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', start)
    if not extent:
        return
    letters, rows = extent[1].decode(), extent[2].decode()
    columns = 0
    for letter in letters:  # A is column 1, Z is 26 and AA is 27
        columns = 26 * columns + ord(letter) - ord("A") + 1
    if columns * int(rows) > MAX_SHEET_CELLS:
        limit = f"the limit is {MAX_SHEET_CELLS:,} cells"
        raise InputError(path, f"a sheet reaches {letters}{rows}; {limit}")
