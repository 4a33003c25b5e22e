"""An input file with placeholders for numbers. Every other byte stays as it is."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from dfo_core._checks.parameters import suggestion
from dfo_core._problem.outputs import EvaluationFailed

NAME = r"[^\W\d][\w.-]{0,99}"
# Braces around anything else may be the program's own syntax.
_BRACES = re.compile(r"\{\{([^{}\r\n]{1,200})\}\}")
_PLACEHOLDER = re.compile(rf"[ \t]*({NAME})[ \t]*(?::(.*?))?[ \t]*")
# Python's formats, less those that fill or group with other characters than a number has.
_FORMAT = re.compile(r"[<>^]?[-+ ]?#?\d{0,2}(?:(?:\.\d{1,2})?[eEfFgG]|d)?", re.ASCII)
_WIDTH = re.compile(r"\D*(\d*)")
# Many Fortran programs read no more of a field, and would lose the exponent.
_WIDEST = 20
# Each reads any bytes and writes them back unchanged. The first stands for all that extend ASCII.
_ENCODINGS = (
    ("utf-8", "surrogateescape", 1),
    *((f"utf-{8 * n}-{order}", "surrogatepass", n) for n in (2, 4) for order in ("le", "be")),
    ("cp037", "strict", 1),
)


class _Placeholder(NamedTuple):
    name: str
    format: str


class Template:
    """A file with placeholders. `is_whole` says which variables take only whole numbers.

    It is `None` for those that are text. Raises `ValueError`, which gives the line, for a
    placeholder that is unknown or malformed.
    """

    def __init__(self, source: bytes, is_whole: Mapping[str, bool | None]) -> None:
        self.source = source
        self._parts: list[bytes | _Placeholder] = []
        text, self._encoding, errors, rest = _decoded(source)
        done = 0
        for braces in _BRACES.finditer(text):
            try:
                placeholder = _read_placeholder(braces[1], is_whole)
            except ValueError as error:
                line = 1 + len(re.findall(r"\r\n?|\n", text[: braces.start()]))
                raise ValueError(f"line {line}: {braces[0]} {error}") from None
            if placeholder is not None:
                before = text[done : braces.start()].encode(self._encoding, errors)
                self._parts += [before, placeholder]
                done = braces.end()
        self._parts.append(text[done:].encode(self._encoding, errors) + rest)

    @property
    def names(self) -> set[str]:
        return {part.name for part in self._parts if isinstance(part, _Placeholder)}

    def fill(self, values: Mapping[str, float | str], has_columns: bool = True) -> bytes:
        """A value of type `int` is written without a point, unless its format says otherwise.

        Raises `EvaluationFailed` for one that its format cannot hold, where a text `has_columns`.
        """
        return b"".join(
            part
            if isinstance(part, bytes)
            else _spell(part, values[part.name], has_columns).encode(self._encoding)
            for part in self._parts
        )


def _decoded(source: bytes) -> tuple[str, str, str, bytes]:
    """The text in the encoding that shows a placeholder, how to write it back, and any odd end."""
    for encoding, errors, unit in _ENCODINGS:
        end = len(source) - len(source) % unit
        with suppress(UnicodeError):
            text = source[:end].decode(encoding, errors)
            if any(_PLACEHOLDER.fullmatch(braces[1]) for braces in _BRACES.finditer(text)):
                return text, encoding, errors, source[end:]
    encoding, errors, _ = _ENCODINGS[0]
    return source.decode(encoding, errors), encoding, errors, b""


def _read_placeholder(inside: str, is_whole: Mapping[str, bool | None]) -> _Placeholder | None:
    if (found := _PLACEHOLDER.fullmatch(inside)) is None:
        if not is_whole.keys().isdisjoint(re.findall(NAME, inside)):
            raise ValueError("holds more than a name and a format. Nothing is computed in it.")
        return None
    name, given = found[1], found[2] or ""
    if name not in is_whole:
        raise ValueError(f"is no variable. {suggestion(name, is_whole)}")
    if given and is_whole[name] is None:
        raise ValueError(f"has a format, but {name} is text, which is written as it is.")
    if not _FORMAT.fullmatch(given):
        raise ValueError("has no format of a number, such as .6e, 10.4f or 5d.")
    if given.endswith("d") and not is_whole[name]:
        raise ValueError(f"has the format of an integer, but {name} is not integer.")
    return _Placeholder(name, given)


def _spell(placeholder: _Placeholder, value: float | str, has_columns: bool) -> str:
    if isinstance(value, str):
        return value
    name, given = placeholder
    subject = f"{name} = {value!r} does not suit its placeholder {{{{{name}:{given}}}}}"
    if given.endswith("d") and value != int(value):
        raise EvaluationFailed(f"{subject}, which needs a whole number.")
    width = int(_WIDTH.findall(given)[0] or 0)
    if given[-1:].isalpha():
        kind = int if given.endswith("d") else float
        text = format(kind(value), given)
        # A width that cannot even hold zero, as in `1.6e`, is meant as none.
        width *= len(format(kind(0), given)) <= width
    else:
        text = _shortest(value, given, width if width and has_columns else max(width, _WIDEST))
    if has_columns and 0 < width < len(text):
        raise EvaluationFailed(
            f"{subject}: {text} is wider than {width} characters, and would shift the columns."
        )
    return text


def _shortest(value: float, given: str, room: int) -> str:
    """The digits that read back exactly, or as many as there is `room` for."""
    align, sign, zero, width = re.findall(r"([<>^]?)([-+ ]?)#?(0?)(\d*)", given)[0]
    texts = [format(value, sign)]
    if not isinstance(value, int):
        for digits in range(16, 0, -1):
            texts += [format(float(f"{value:.{digits}g}"), sign), f"{value:{sign}.{digits - 1}e}"]
    # Fortran puts a point of its own into `1e-07`, and YAML reads it as a word.
    texts = [text.replace("e", ".0e") if "." not in text else text for text in texts]
    text = next(
        (text for text in texts if len(text) <= room and abs(float(text)) < math.inf), texts[0]
    )
    return (
        text.zfill(int(width or 0))
        if zero and not align
        else format(text, f"{align or '>'}{width}")
    )
