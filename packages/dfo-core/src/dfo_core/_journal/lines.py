"""The text of a journal: JSON Lines, each with a checksum that continues the one before."""

import codecs
import json
import re
import zlib
from collections.abc import Iterator
from typing import Any

FORMAT, VERSION = "dfo-journal", 1
# Enough of a file's beginning to tell whether it is a journal.
HEAD_BYTES = 1024

_OPENING = f'{{"format":"{FORMAT}"'
_CHECKSUM = re.compile(r',"crc":"([0-9a-f]{8})"}$')
_LINE = re.compile(r"([^\r\n]*)(\r*\n|\r|$)")
# Blanks, and the end-of-file mark of old Windows tools.
_BLANK = " \t\r\n\x1a"
_MARKS = (
    (codecs.BOM_UTF8, "latin-1"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_MISMATCH = (
    "does not match its checksum. A value or the order of its keys was changed, or a line just "
    "before it is missing or repeated"
)
_compact = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class Lines:
    """Reads a journal's bytes, and encodes further records to match them.

    A journal is written in ASCII, but an editor may have saved it otherwise. After `read`, the
    sound lines fill the first `size` bytes, and `checksum` is the last one's.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._encoding, self._newline, self._is_closed = "latin-1", "\n", True
        self.size = self.checksum = 0

    def check_opening(self, head: bytes) -> None:
        """Refuse a file that is no journal, from its first `HEAD_BYTES`."""
        text = "".join(self._decode(head)[1].split())
        if FORMAT not in text and not _OPENING.startswith(text):
            raise self._no_journal()

    def read(self, data: bytes) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each record with the number of its line, the header first. A torn last one is dropped."""
        self.size, text = self._decode(data)
        mark, width = self.size, len("\n".encode(self._encoding))
        end, is_header = len(text.rstrip(_BLANK)), True
        for number, match in enumerate(_LINE.finditer(text), 1):
            line, newline = match[1].strip(_BLANK), match[2]
            if not line:
                continue
            if not line.isascii() and width == 1:
                line = line.encode("latin-1").decode(errors="replace")
            record = _parse(line)
            if record is None and match.end() >= end and _is_torn(line, newline, is_header):
                return
            if is_header:
                self._check_header(line, record)
            if record is None:
                raise self.damage(number, "is not a JSON record")
            if not self._verify(line, record):
                raise self.damage(number, _MISMATCH)
            self.size, is_header = mark + width * match.end(), False
            self._newline, self._is_closed = newline or self._newline, bool(newline)
            yield number, record

    def encode(self, records: list[dict[str, Any]]) -> tuple[bytes, int]:
        """The bytes that append `records`, and the checksum after them."""
        checksum, lines = self.checksum, [] if self._is_closed else [""]
        for record in records:
            body = _compact(record)[:-1]
            checksum = zlib.crc32(body.encode(), checksum)
            lines.append(f'{body},"crc":"{checksum:08x}"}}')
        return self._newline.join([*lines, ""]).encode(self._encoding), checksum

    def advance(self, data: bytes, checksum: int) -> None:
        """What `encode` gave is now in the file."""
        self.size, self.checksum, self._is_closed = self.size + len(data), checksum, True

    def damage(self, number: int, what: str) -> ValueError:
        return ValueError(
            f"the journal {self._name} is damaged: line {number} {what}. Restore the file, or "
            "copy the lines before that one to a new journal and go on from there."
        )

    def _no_journal(self) -> ValueError:
        return ValueError(
            f"{self._name} is not a journal: its first line is no {FORMAT} header. "
            "Give journal another path."
        )

    def _decode(self, data: bytes) -> tuple[int, str]:
        """The length of the byte-order mark, and the text with a character for each code unit."""
        unmarked = {b"{\0": "utf-16-le", b"\0{": "utf-16-be"}.get(data[:2], "latin-1")
        marked = (pair for pair in _MARKS if data.startswith(pair[0]))
        mark, self._encoding = next(marked, (b"", unmarked))
        return len(mark), data[len(mark) :].decode(self._encoding, "replace")

    def _check_header(self, line: str, record: dict[str, Any] | None) -> None:
        if record is None and line.startswith(_OPENING):
            return
        if record is None or record.get("format") != FORMAT:
            raise self._no_journal()
        version = record.get("version")
        if isinstance(version, int | float) and version > VERSION:
            raise ValueError(
                f"the journal {self._name} has format version {version}, which is newer than "
                f"this dfo-core reads ({VERSION}). Upgrade dfo-core."
            )

    def _verify(self, line: str, record: dict[str, Any]) -> bool:
        stated = record.pop("crc", None)
        body = line[: found.start()] if (found := _CHECKSUM.search(line, len(line) - 18)) else ""
        checksum = zlib.crc32(body.encode(errors="replace"), self.checksum)
        if stated != f"{checksum:08x}":
            # A formatter may have changed blanks or escapes, and no value.
            body = json.dumps(record, separators=(",", ":"))[:-1]
            checksum = zlib.crc32(body.encode(), self.checksum)
        self.checksum = checksum
        return bool(stated == f"{checksum:08x}")


def _parse(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _is_torn(line: str, newline: str, is_header: bool) -> bool:
    """Whether a last line that is no record can be the remains of an unfinished write.

    That is the beginning of one, which an editor may have closed, or has the zeros of a block
    that never reached the disk.
    """
    if is_header and not line.startswith(_OPENING[: len(line)]):
        return False
    if not newline or "\0" in line:
        return not re.search(r'"crc":"[0-9a-f]{8}"}\0*[^\0]', line)
    return line.startswith("{") and '"crc":"' not in line[:-10] and not line.endswith('"}')
