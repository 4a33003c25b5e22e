"""The text of a journal: JSON Lines, each with a checksum that continues the one before."""

import codecs
import itertools
import json
import re
import zlib
from array import array
from collections.abc import Iterable, Iterator
from io import FileIO
from typing import IO, Any

FORMAT, VERSION = "dfo-journal", 2
# Enough of a file's beginning to tell whether it is a journal.
HEAD_BYTES = 1024
_CHUNK_BYTES = 2**18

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

    A journal is written in ASCII, but an editor may have saved it otherwise. Records are numbered
    from the header's 0. After `read`, they fill the first `size` of `length` bytes.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._encoding, self._newline, self._is_closed = "latin-1", "\n", True
        # Where each record begins and the checksum before it; then the same for the next one.
        self._starts, self._checksums = array("q", [0]), array("L", [0])
        self.length = 0

    @property
    def size(self) -> int:
        return self._starts[-1]

    @property
    def count(self) -> int:
        return len(self._starts) - 1

    def continues(self, other: "Lines") -> bool:
        """Whether these records begin with all those of `other`."""
        count = other.count
        return count <= self.count and self._checksums[count] == other._checksums[count]

    def read(self, file: FileIO) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each record with the number of its line, the header first. A torn last one is dropped."""
        lines = _split(self._decoded(file))
        position = None
        for number, (raw, newline) in enumerate(lines, 1):
            position = self.size if position is None else position
            position += len((raw + newline).encode(self._encoding))
            if not (line := self._stripped(raw)):
                continue
            record, is_header = _parse(line), not self.count
            if record is None and _is_torn(line, newline, is_header):
                is_last = not any(rest.strip(_BLANK) for rest, _ in lines)
                if is_last:
                    return
            if is_header:
                self._check_header(line, record)
            if record is None:
                raise self.damage(number, "is not a JSON record")
            if (checksum := _verify(line, record, self._checksums[-1])) is None:
                raise self.damage(number, _MISMATCH)
            self._checksums.append(checksum)
            self._starts.append(position)
            self._newline, self._is_closed = newline or self._newline, bool(newline)
            yield number, record

    def read_again(self, file: IO[bytes], number: int) -> dict[str, Any] | None:
        """One record; `None` if the file no longer has it there."""
        start, stop = self._starts[number : number + 2]
        file.seek(start)
        line = self._stripped(file.read(stop - start).decode(self._encoding, "replace"))
        record, (before, after) = _parse(line), self._checksums[number : number + 2]
        return record if record is not None and _verify(line, record, before) == after else None

    def encode(self, bodies: Iterable[str]) -> list[tuple[bytes, int]]:
        """For each of `as_text`, the bytes that append it and the checksum after them."""
        checksum, encoded = self._checksums[self.count], []
        opening = "" if self._is_closed else self._newline
        for body in bodies:
            checksum = zlib.crc32(body[:-1].encode(), checksum)
            line = f'{opening}{body[:-1]},"crc":"{checksum:08x}"}}{self._newline}'
            encoded.append((line.encode(self._encoding), checksum))
            opening = ""
        return encoded

    def advance(self, encoded: list[tuple[bytes, int]]) -> None:
        """What `encode` gave is now in the file. Ctrl-C leaves it noted whole, or not at all."""
        ends = list(itertools.accumulate((len(data) for data, _ in encoded), initial=self.size))
        self._checksums[self.count + 1 :] = array("L", [checksum for _, checksum in encoded])
        self._starts[-1:], self._is_closed = array("q", ends), True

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

    def _decoded(self, file: FileIO) -> Iterator[str]:
        """The text, in pieces. A file that is no journal is refused from its beginning."""
        file.seek(0)
        data = file.read(HEAD_BYTES)
        unmarked = {b"{\0": "utf-16-le", b"\0{": "utf-16-be"}.get(data[:2], "latin-1")
        marked = (pair for pair in _MARKS if data.startswith(pair[0]))
        mark, self._encoding = next(marked, (b"", unmarked))
        self._starts[0], self.length = len(mark), len(data)
        decoder = codecs.getincrementaldecoder(self._encoding)("replace")
        head = decoder.decode(data[len(mark) :])
        opening = "".join(head.split())
        if FORMAT not in opening and not _OPENING.startswith(opening):
            raise self._no_journal()
        yield head
        while data := file.read(_CHUNK_BYTES):
            self.length += len(data)
            yield decoder.decode(data)

    def _stripped(self, line: str) -> str:
        line = line.strip(_BLANK)
        if not line.isascii() and self._encoding == "latin-1":
            return line.encode("latin-1").decode(errors="replace")
        return line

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


def as_text(record: dict[str, Any]) -> str:
    return _compact(record)


def _split(pieces: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each line and its end."""
    rest = ""
    for piece in pieces:
        text = rest + piece
        # The next piece may complete the last line, or its CR.
        whole = 1 + max(text.rfind("\n"), text.rstrip("\r").rfind("\r"))
        yield from _LINE.findall(text, 0, whole)[:-1]
        rest = text[whole:]
    yield from _LINE.findall(rest)


def _verify(line: str, record: dict[str, Any], before: int) -> int | None:
    """Take the checksum out of the record, and return it if it is right."""
    stated = record.pop("crc", None)
    body = line[: found.start()] if (found := _CHECKSUM.search(line, len(line) - 18)) else ""
    checksum = zlib.crc32(body.encode(errors="replace"), before)
    if stated != f"{checksum:08x}":
        # A formatter may have changed blanks or escapes, and no value.
        body = json.dumps(record, separators=(",", ":"))[:-1]
        checksum = zlib.crc32(body.encode(), before)
    return checksum if stated == f"{checksum:08x}" else None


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
