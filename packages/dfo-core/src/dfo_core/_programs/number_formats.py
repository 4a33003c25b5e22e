"""From the bytes that a program prints to lines, and from a field of a line to a number."""

import codecs
import math
import re

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_LINE_END = re.compile(r"\r{1,2}\n|\r")
# Left at the ends of lines by joined files, C strings and DOS.
_PADDING = " \t\f\v\xa0\ufeff\0\x1a"

_FLAGS = re.ASCII | re.IGNORECASE
_DECIMAL = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+))?", _FLAGS)
# Fortran drops the letter only to make room for a third digit. So `1.5-20` is two fields.
_BARE_EXPONENT = re.compile(r"([+-]?(?:\d{1,3}\.\d*|\.\d+))([+-][1-9]\d\d)", _FLAGS)
_HEXADECIMAL = re.compile(r"[+-]?0x[\da-f]+(?:\.[\da-f]*)?p[+-]?\d+", _FLAGS)
# Microsoft's old C library prints `1.#INF`, and pads or rounds it as if it were digits.
_INFINITY = re.compile(r"[+-]?(?:\.?inf|infinity|∞|1\.#INF0*(?:e\+0+)?)", _FLAGS)
_NAN = re.compile(r"[+-]?(?:[.qs]?nan[qs]?(?:\(\w*\))?|na|1\.#[a-z]+0*(?:e\+0+)?)", _FLAGS)
# An overflow fills its whole Fortran field with stars, so it touches its neighbours.
_STARS = re.compile(r"(\*\*+)")


def decode(printed: bytes, errors: str = "replace") -> str:
    """The values are ASCII, so a log in an unknown code page does no harm."""
    for mark, encoding in _MARKS:
        if printed.startswith(mark):
            return printed.decode(encoding, "replace")
    zeros = [byte == 0 for byte in printed[-4:]]
    if zeros == [False, True, False, True]:
        return printed.decode("utf-16-le", "replace")
    if zeros == [True, False, True, False]:
        return printed.decode("utf-16-be", "replace")
    return printed.decode("utf-8-sig", errors)


def decode_text(printed: bytes) -> str:
    """Text without colours, and with LF line ends. What is not UTF-8 is read as Windows-1252."""
    text = _STRAY_BYTE.sub(
        lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"),
        decode(printed, "surrogateescape"),
    )
    return _LINE_END.sub("\n", _COLOUR.sub("", text).replace("\ufeff", "").rstrip("\0\x1a"))


def split_lines(text: str) -> list[str]:
    """The lines that are not blank."""
    lines = _COLOUR.sub("", text).replace("\r", "\n").split("\n")
    return [kept for line in lines if (kept := line.strip(_PADDING))]


def split_fields(line: str) -> list[str]:
    """Split at plain spaces and tabs only: a no-break space may group thousands."""
    return re.findall(r"[^ \t]+", _STARS.sub(r" \1 ", line.replace("\u2212", "-")))


def is_overflow(field: str) -> bool:
    return not field.strip("*")


def to_number(field: str) -> float | None:
    """`None` unless all of the field is one number. Stars count as NaN."""
    if match := _DECIMAL.fullmatch(field) or _BARE_EXPONENT.fullmatch(field):
        return float(f"{match[1]}e{match[2] or 0}")
    infinity = -math.inf if field.startswith("-") else math.inf
    if _HEXADECIMAL.fullmatch(field):
        try:
            return float.fromhex(field)
        except OverflowError:
            return infinity
    if _INFINITY.fullmatch(field):
        return infinity
    return math.nan if _NAN.fullmatch(field) or is_overflow(field) else None
