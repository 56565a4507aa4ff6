"""Text files as blocks of UTF-8, whatever their encoding and line ends."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from cellgrade.readers.errors import InputError
from cellgrade.readers.tables.containers import START_BYTES, wide_encoding

_HEAD_BYTES = 1 << 19
_BLOCK_BYTES = 1 << 22
#: A byte that cannot be decoded becomes a private-use character of its own, from this one up, so
#: that two cells' ids never become one.
_FIRST_STAND_IN = 0xF700
_UNREADABLE = "[\uf700-\uf7ff\ufffd]"
#: The end-of-file mark of old DOS programs.
_DOS_END = b"\x1a"
#: So many lines at the end of a block are tried for a break that is outside quotation marks.
_MOST_QUOTED_LINES = 20
#: Text is UTF-8 with stray bytes if at most one in so many of its non-ASCII characters is broken.
_CHARACTERS_PER_STRAY = 3
#: It is GBK if more than this share of its pairs of high bytes are common Chinese characters.
_CHINESE_SHARE = 0.6


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return chr(_FIRST_STAND_IN + error.object[error.start]), error.start + 1


codecs.register_error("cellgrade.stand_in", _stand_in)


def maybe_garbled(ids: pd.Series, guessed: str) -> pd.Series:
    """Where an id may have been decoded wrongly. `guessed` is a table's `guessed_encoding`."""
    not_ascii = ~ids.str.isascii()
    if guessed or not not_ascii.any():
        return not_ascii
    return ids.str.contains(_UNREADABLE)


def garbled_cause(guessed: str, must_match: bool = False) -> str:
    """Why such an id is in doubt, and the remedy, which is not optional if the id `must_match`."""
    if not guessed:
        return "the id has a byte that cannot be read; retype it, or state the file's --encoding"
    remedy = "state encoding (such as --encoding cp1251, shift_jis or cp949)"
    if not must_match:
        remedy = f"if wrong, {remedy}"
    return f"the file is not UTF-8, so the id was read as {guessed}; {remedy}"


class Decoder:
    """Gives a file as blocks of whole lines in UTF-8, ending in LF or CRLF."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.encoding, self.guessed = path, encoding, ""
        self._settled = False
        self.finished = False  # whether the block just given is the last

    def blocks(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            data = file.read(_HEAD_BYTES)
            wide = wide_encoding(data[:START_BYTES])
            widen = codecs.getincrementaldecoder(wide)("replace") if wide else None
            if wide or data.startswith(codecs.BOM_UTF8):
                self.encoding = "utf-8"
            data, rest = data.removeprefix(codecs.BOM_UTF8), b""
            bare_returns = b"\n" not in data
            while data:
                block = rest + (widen.decode(data).encode() if widen else data)
                if bare_returns:
                    block = block.replace(b"\r", b"\n")
                data = file.read(_BLOCK_BYTES)
                end = _last_row_end(block) if data else len(block)
                if end == 0 and len(block) > _BLOCK_BYTES:
                    raise InputError(self.path, "has a line of over 4 MB, so it is not a table")
                block, rest = block[:end], block[end:]
                self.finished = not data
                if block:
                    yield self._utf8(block if data else block.rstrip(_DOS_END))

    def _utf8(self, block: bytes) -> bytes:
        if block.isascii():
            return block
        if self.encoding is None:
            self.encoding = _guess_encoding(block)
            self.guessed = "" if self.encoding == "utf-8" else self.encoding
        elif not self._settled and _is_plainly_utf8(block, self.encoding):
            self.encoding = "utf-8"  # one hint serves a whole batch, and its cells file
        self._settled = True
        return block.decode(self.encoding, "cellgrade.stand_in").encode()


def _is_plainly_utf8(block: bytes, stated: str) -> bool:
    """A code page's text is hardly ever valid UTF-8, but for a few double-byte characters."""
    try:
        text = block.decode()
    except UnicodeDecodeError:
        return False
    is_double_byte = len(b"\xb0\xa1".decode(stated, "replace")) == 1
    # Two bytes of such a code page can pass for a UTF-8 character up to U+07FF, but for no higher.
    return not is_double_byte or re.search("[^\x00-\u07ff]", text) is not None


def _last_row_end(block: bytes) -> int:
    """After the last line break that is not inside a quoted value."""
    end = last = block.rfind(b"\n") + 1
    if b'"' not in block:
        return last
    for _ in range(_MOST_QUOTED_LINES):
        if block.count(b'"', 0, end) % 2 == 0:
            return end or last
        end = block.rfind(b"\n", 0, end - 1) + 1
    return last


def _guess_encoding(block: bytes) -> str:
    """UTF-8 if it mostly is; GBK if the other bytes pair up as common Chinese; else cp1252."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block)
    except UnicodeDecodeError:
        text = block.decode(errors="replace")
        broken = text.count("\ufffd")
        not_ascii = len(text) - len(text.encode("ascii", "ignore"))
        if not_ascii >= _CHARACTERS_PER_STRAY * broken:
            return "utf-8"
        pairs = re.findall(rb"[\x80-\xff].", block, re.S)
        common = sum(0xA1 <= lead <= 0xD7 and trail >= 0xA1 for lead, trail in pairs)
        return "gb18030" if common > _CHINESE_SHARE * len(pairs) else "cp1252"
    return "utf-8"
