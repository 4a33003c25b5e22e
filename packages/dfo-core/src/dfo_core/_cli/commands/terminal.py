"""What the command prints. A program's text cannot steer the terminal, and an error is one line."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

_LONGEST_LINE = 2000
_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def show(text: str, stream: TextIO | None = None) -> None:
    """A closed pipe or terminal must not end a run."""
    stream = stream or sys.stdout
    text, encoding = _CONTROL.sub("\ufffd", text), stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # Python would complain again when it flushes the stream at its exit.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def tell(text: str) -> None:
    """One line on standard error. It may quote the user's input, which can be of any length."""
    if len(text) > _LONGEST_LINE:
        text = f"{text[: _LONGEST_LINE // 2]} ... {text[-_LONGEST_LINE // 2 :]}"
    show(f"dfo: {text}".replace("\n", " "), sys.stderr)


@contextmanager
def reporting_errors() -> Iterator[None]:
    """Swallows an error of the user's input or files, once it is told."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            yield
        except ValueError as error:
            tell(str(error))
        except OSError as error:
            tell(explain(error))


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: " * bool(error.filename) + error.strerror
    return str(error)
