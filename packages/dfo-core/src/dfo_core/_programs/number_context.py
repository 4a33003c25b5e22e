"""Judges a pattern's match by the text around it, so that no part of a number passes for a value.

Whether a pattern *means* a neighbouring character is found by changing that character: a pattern
that still gives the same group has merely passed over it.
"""

import re
from collections.abc import Callable, Iterator
from typing import Protocol

from dfo_core._programs.number_formats import to_number

# All that may be meant as one number, readable or not.
_NUMBER = re.compile(
    r"""[-+−–]?(?:
        0x[\da-f.]+(?:p[-+]?\d+)? | 1\.\#[a-z]+
        | (?: [1-9]\d{0,2}(?:[,.'’_\xa0\u2009\u202f]\d{3})+(?:[.,]\d+)?(?![.,]?\d)
            | \d+,\d+(?![.]?\d) | \d+(?:\.\d*)? | \.\d+ )
          (?: [edq](?:[-+−]\ ?|\ (?=\d\d\b))?\d+ | [edq][-+](?!\S) | [-+]\d{1,3}(?![.]?\d)
            | \ ?[x×*·]\ ?10(?:(?:\^|\*\*)\(?[-+−]?\d+|[⁻⁰¹²³⁴-⁹]+) | \^[-+]?\d+
            | (?-i:[kuµμnp]|[mM]eg)\b | -(?!\S) )?
    )""",
    re.VERBOSE | re.IGNORECASE,
)
# After a label, even a plain space may part a sign or thousands from the rest.
_APART = r"[-−][ ]+[\d.]+|[-+]?[1-9]\d{0,2}(?:[ ]\d{3})+(?!\d)(?:\.\d*)?"
_SPACED = re.compile(rf"[=:][ \t]*({_APART})")
_NO_NUMBER = r"""[-+]?(?<![\w.])(?:[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?|n/a|1\.\#[a-z]+\d*)(?!\w)
    | [-+]?∞ | \*{3,}"""
_AFTER_LABEL = r"(?:(?<=[=:])|(?<=[=:][ ]))"
# What may stand where a value should. A pattern may need some numbers as they are, so each kind
# is tried by itself: words, gaps, and numbers that are signed, not whole, or after a label.
_NOT_FINITE, _LINE_END, *_UNMATCHED = (
    re.compile(kind, re.VERBOSE | re.IGNORECASE | re.MULTILINE)
    for kind in (
        _NO_NUMBER,
        r"(?<=[=:])$",
        rf"""{_NO_NUMBER} | (?:(?<==)|(?<==[ ]))[^\W\d]+ | \?+ | (?<=[ ])--+$
            | \b(?:null|none|undefined|overflow|error|failed|diverged)\b""",
        r"(?<==)[ ]?(?=[ \t]*(?:$|[^\W\d])) | (?<=:)[ ]?(?=[ \t]*$)",
        rf"(?<![\w.])(?=[-+−–]){_NUMBER.pattern}",
        rf"(?<![\w.])(?!\d+(?!\S)){_NUMBER.pattern}",
        rf"{_AFTER_LABEL}(?:{_APART}|{_NUMBER.pattern})",
    )
)
_WORD = re.compile(r"(?<![\d.])[^\W\d_]")
# Characters on each side that are looked at.
_NEAR, _FAR = 80, 2000


class Match(Protocol):
    @property
    def string(self) -> str: ...
    def span(self, group: int, /) -> tuple[int, int]: ...


# All matches in a text, from a place on.
Finder = Callable[[str, int], Iterator[Match]]


def value_span(match: Match) -> tuple[int, int]:
    """Of the first group, less the blanks around it."""
    start, end = (max(place, match.span(0)[0]) for place in match.span(1))
    field = match.string[start:end]
    start += len(field) - len(field.lstrip())
    return start, start + len(field.strip())


def whole_number(match: Match, find: Finder) -> str | None:
    """The longer number or name of which the group is only a part, if there is one."""
    text, (start, end), (first, last) = match.string, value_span(match), match.span(0)
    left, right = max(start - _NEAR, 0), end + _NEAR
    spans = [one.span() for one in _NUMBER.finditer(text, left, right)]
    spans = [(a, b) for a, b in spans if a < end and start < b]
    # Columns of fixed width may touch.
    if len(spans) > 1 and _is_same(match, find, start, "#" * (end - start)):
        return None
    spaced = (one.span(1) for one in _SPACED.finditer(text, left, right))
    spans += [(a, b) for a, b in spaced if a < end and start < b]
    a, b = min([start, *(a for a, _ in spans)]), max([end, *(b for _, b in spans)])
    if text[start].isdigit() and re.fullmatch(r"[^\W\d]|\^", text[start - 1 : start]):
        a = min(a, start - 1)
    before = a if text[a] in "-−" and not text[a + 1 : start].strip() else start - 1
    for place in [before] * (a < start) + [end] * (end < b):
        # A space within the match is meant if it parts two of the pattern's fields.
        others = "#" if text[place] == " " and first <= place < last else "\t#"
        if any(_is_same(match, find, place, other) for other in others):
            return text[a:b]
    return None


def is_on_another_line(match: Match, find: Finder) -> bool:
    """Whether the pattern has slipped from a blank value into a line about something else."""
    text, (start, end), (first, last) = match.string, value_span(match), match.span(0)
    head, tail = text[first:start], text[end:last]
    gaps = [(first + len(head.rstrip()), start)] * bool(head.strip())
    gaps += [(end, last - len(tail.lstrip()))] * bool(tail.strip())
    opening, closing = text.rfind("\n", 0, start) + 1, (text.find("\n", end) + 1 or len(text))
    rest = f"{text[opening:first]} {text[last:closing]}"
    has_words = any(_WORD.search(word) and to_number(word) is None for word in rest.split())
    return has_words and any(
        "\n" in text[a:b] and _is_same(match, find, a, " " * (b - a)) for a, b in gaps
    )


def missed_value(matches: list[Match], find: Finder, start: int) -> str | None:
    """What stands in a value's place from `start` on, although the pattern does not match it.

    Each candidate is replaced by a value that has matched, and the pattern is tried again.
    """
    text, good = matches[-1].string, matches[-1].string[slice(*value_span(matches[-1]))]
    taken, end = {value_span(one) for one in matches}, matches[-1].span(0)[1]
    is_inside = bytearray(len(text))
    for one in matches:
        (a, b), head = one.span(0), text[one.span(0)[0] : value_span(one)[0]].rstrip()
        a += head.rfind("\n") + 1  # The label's own line may be an earlier one, and blank.
        is_inside[a:b] = b"\1" * (b - a)
    for kind in (_NOT_FINITE, _LINE_END, *_UNMATCHED):
        parts, done, size, replaced = [], 0, 0, {}
        for found in kind.finditer(text, min(start, end)):
            a, b = found.span()
            if (a, b) not in taken and (kind is _NOT_FINITE or not is_inside[max(b - 1, 0)]):
                parts += [
                    text[done:a],
                    new := " " * (found[0] == " " or kind is _LINE_END) + good,
                ]
                done, size = b, size + a - done + len(new)
                replaced[size] = found[0].strip()
                if text[b : b + 1].isalpha():
                    parts.append(" ")
                    size += 1
        for match in find("".join([*parts, text[done:]]), start) if replaced else ():
            # Stars and words are everywhere in a log, so they count only beside a label.
            what = replaced.get(value_span(match)[1])
            if what is not None and (re.search(r"(?i)\d|nan|inf", what) or _has_label(match, find)):
                return what
    return None


def _has_label(match: Match, find: Finder) -> bool:
    """Whether the pattern needs any word or number beside its group."""
    text, (start, end), (first, last) = match.string, value_span(match), match.span(0)
    left = max(first - _NEAR, 0)
    wiped = re.sub(r"\w", "#", text[left:first])
    has_words = re.search(r"\w", text[first:start] + text[end:last])
    return bool(has_words) or not _is_same(match, find, left, wiped)


def _is_same(match: Match, find: Finder, place: int, new: str) -> bool:
    """Whether the pattern gives the same group with `new` written over the text at `place`."""
    text, (first, last) = match.string, match.span(0)
    left = max(first - _FAR, 0)
    changed = text[left:place] + new + text[place + len(new) : last + _FAR]
    again = next(find(changed, first - left), None)
    return again is not None and tuple(left + one for one in again.span(1)) == match.span(1)
