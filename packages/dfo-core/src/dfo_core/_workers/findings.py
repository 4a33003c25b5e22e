"""What an evaluation finds out about the user's program, for all later ones in any process."""

from contextvars import ContextVar

_findings: ContextVar[dict[str, str] | None] = ContextVar("dfo_findings", default=None)


def current_findings() -> dict[str, str] | None:
    """The findings of the run that called the function, to read and add to; `None` outside one.

    They travel with each job and back, and the journal keeps them. The first for a key stands.
    """
    return _findings.get()


class SharedFindings:
    """Makes `findings` the current ones. A generator would trip over a frozen exception."""

    def __init__(self, findings: dict[str, str]) -> None:
        self._findings = findings

    def __enter__(self) -> None:
        self._token = _findings.set(self._findings)

    def __exit__(self, *_: object) -> None:
        _findings.reset(self._token)
