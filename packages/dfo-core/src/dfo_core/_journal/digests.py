"""Digests of Python values and functions that are the same in every process.

A pickle will not do: it holds addresses and the order of sets, and lacks a function's code.
"""

import dataclasses
import datetime
import enum
import functools
import hashlib
import numbers
import os
import site
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

_DEEPEST = 24
# Of one value, no more parts are looked at.
_MOST_PARTS = 2_000_000
_OPAQUE = b"?"
_BY_TEXT = (str, bytes, complex, range, slice, Decimal, datetime.date, datetime.time)
_RECORDS = ("SimpleNamespace", "Namespace")


class Input(NamedTuple):
    """One thing that a function's values depend on.

    A `digest` that is not readable begins with `#`. A change is refused if the input `is_binding`,
    and otherwise warned of. One that `may_vary` stops counting if the run itself changes it.
    An old input whose name begins with what one `covers` has changed if it is gone. One that
    `is_ignored` is only there.
    """

    digest: str
    is_binding: bool = True
    is_file: bool = False
    may_vary: bool = False
    covers: str = ""
    is_ignored: bool = False


class Survey:
    """Walks through values. Data go into the digest that is returned, and all else is collected.

    `code` has the functions that were met, with the state of other libraries' objects; `variables`
    the data that those functions use; `programs` the objects that list their own `_dfo_inputs`.
    """

    def __init__(self) -> None:
        self.code: set[bytes] = set()
        self.variables: dict[str, bytes] = {}
        self.programs: list[Any] = []
        self._seen: dict[int, tuple[Any, bytes]] = {}
        self._parts = 0

    def digest(self, value: Any) -> str | None:
        """`None` for a value that has no stable one, such as an open file."""
        if isinstance(value, numbers.Real) and not isinstance(value, enum.Enum):
            return _spell(value)
        try:
            found = self._walk(value, _DEEPEST)
        except Exception:  # from the user's own containers, or a thread that changes them
            return None
        return None if found == _OPAQUE else f"#{hashlib.sha256(found).hexdigest()[:16]}"

    def _walk(self, value: Any, depth: int) -> bytes:
        self._parts += 1
        if isinstance(value, enum.Enum):
            return self._join(b"enum", (value.name, value.value), depth)
        if isinstance(value, numbers.Real):
            return _spell(value).encode()
        if value is None or isinstance(value, (*_BY_TEXT, datetime.timedelta, PurePath)):
            is_text = isinstance(value, str | PurePath)
            return ascii(str(value) if is_text else value).encode()
        if not depth or self._parts > _MOST_PARTS:
            return _OPAQUE
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"itself"
            self._seen[id(value)] = value, self._look_into(value, depth - 1)
        return self._seen[id(value)][1]

    def _look_into(self, value: Any, depth: int) -> bytes:
        kind = type(value)
        if hasattr(kind, "_dfo_inputs"):
            self.programs.append(value)
            return b"program"
        if isinstance(value, np.ndarray | np.generic):
            return self._array(np.asarray(value), depth)
        if isinstance(value, list | tuple | deque | bytearray):
            return self._join(b"list", value, depth)
        if isinstance(value, set | frozenset):
            return _merge(b"set", sorted(self._walk(item, depth) for item in value))
        if isinstance(value, Mapping) and value is not os.environ:
            return _merge(b"dict", sorted(self._join(b"", item, depth) for item in value.items()))
        if isinstance(value, functools.partial):
            return self._join(b"partial", (value.func, value.args, value.keywords), depth)
        if isinstance(value, types.MethodType):
            return self._join(b"method", (value.__func__, value.__self__), depth)
        if isinstance(value, types.FunctionType | types.BuiltinFunctionType | np.ufunc | type):
            self._note_code(value, depth)
            return b"code"
        return self._object(value, depth)

    def _array(self, array: np.ndarray[Any, Any], depth: int) -> bytes:
        if array.dtype.hasobject or array.dtype.names or array.dtype.char in "gGT":
            return self._join(b"list", [array.tolist()], depth)
        plain = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        digest = hashlib.sha256(plain.reshape(-1).view(np.uint8).data).digest()
        return f"{plain.dtype.str}{array.shape}".encode() + digest

    def _object(self, value: Any, depth: int) -> bytes:
        kind, package = type(value), str(type(value).__module__).partition(".")[0]
        if package == "pandas" and hasattr(kind, "to_numpy"):
            labels = [list(axis) for axis in getattr(value, "axes", ())]
            return self._join(b"table", (value.to_numpy(), labels), depth)
        if package == "scipy" and hasattr(kind, "tocsr"):
            rows = value.tocsr().sorted_indices()
            return self._join(b"sparse", (rows.shape, rows.indptr, rows.indices, rows.data), depth)
        state = fields_of(value)
        if state is not None:
            self._note_code(kind, depth)
            return self._walk(state, depth + 1)
        state = _attributes(value)
        if wrapped := state.get("__wrapped__", state.get("pyfunc")):  # a cache, or compiled code
            return self._walk(wrapped, depth)
        if package not in sys.stdlib_module_names:
            plain = {k: v for k, v in state.items() if isinstance(v, float | np.ndarray)}
            self.code.add(self._join(package.encode(), [plain], depth))
        return _OPAQUE

    def _note_code(self, value: Any, depth: int) -> None:
        """A library's functions are known by their names, and the user's by what they do."""
        if isinstance(value, type) and _is_users(value):
            for owner in filter(_is_users, value.__mro__):
                members = {k: v for k, v in vars(owner).items() if k == "__call__" or k[:2] != "__"}
                for name, member in members.items():
                    bare = getattr(member, "__func__", getattr(member, "fget", member))
                    self._note_variable(f"{owner.__name__}.{name}", bare, depth)
        elif isinstance(value, types.FunctionType) and _is_users(value):
            self._note_function(value, depth)
        else:
            self.code.add(value.__name__.encode())
            if isinstance(value, types.FunctionType) and hasattr(value, "__wrapped__"):
                self._walk(value.__wrapped__, depth)

    def _note_function(self, function: types.FunctionType, depth: int) -> None:
        code, names = function.__code__, set[str]()
        self.code.add(self._compiled(code, function.__doc__, names))
        used = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # if it is not yet set
                used[name] = cell.cell_contents
        if defaults := [each for each in (function.__defaults__, function.__kwdefaults__) if each]:
            self.code.add(self._join(b"defaults", defaults, depth))
        for name in sorted(used):
            if not isinstance(module := used[name], types.ModuleType):
                self._note_variable(name, used[name], depth)
            elif _is_users(module):
                for member in sorted(names & vars(module).keys()):
                    self._note_variable(f"{name}.{member}", vars(module)[member], depth)

    def _note_variable(self, name: str, value: Any, depth: int) -> None:
        if (found := self._walk(value, depth)) not in (b"code", b"program", _OPAQUE):
            self.variables[name] = _merge(self.variables.get(name, b""), [found])

    def _compiled(self, code: types.CodeType, docstring: str | None, names: set[str]) -> bytes:
        """Comments, layout and the docstring leave no trace. The names that it uses are added."""
        names.update(code.co_names)
        constants = [
            self._compiled(constant, None, names)
            if isinstance(constant, types.CodeType)
            else self._walk(None if constant is docstring else constant, _DEEPEST)
            for constant in code.co_consts
        ]
        return _merge(code.co_code + ascii(code.co_names).encode(), constants)

    def _join(self, label: bytes, items: Iterable[Any], depth: int) -> bytes:
        return _merge(label, (self._walk(item, depth) for item in items))


def digest_of(value: Any) -> str:
    """Of plain data."""
    return Survey().digest([value]) or "#"


def fields_of(value: Any) -> dict[str, Any] | None:
    """The attributes of an object that consists of them: the user's own, a record, or SciPy's."""
    kind = type(value)
    if isinstance(value, type | types.ModuleType | enum.Enum) or hasattr(kind, "_dfo_inputs"):
        return None
    is_record = dataclasses.is_dataclass(kind) or kind.__name__ in _RECORDS
    is_spline = str(kind.__module__).startswith("scipy.interpolate")
    return _attributes(value) if is_record or is_spline or _is_users(kind) else None


def _attributes(value: Any) -> dict[str, Any]:
    state = object.__getstate__(value) if hasattr(type(value), "__slots__") else None
    slots = state[1] if isinstance(state, tuple) else {}
    return {**(vars(value) if type(value).__dictoffset__ else {}), **slots}


def _is_users(value: Any) -> bool:
    """Whether a function, class or module is the user's own, and not an installed one."""
    if isinstance(value, types.FunctionType):
        name, path = value.__globals__.get("__name__", ""), value.__code__.co_filename
    else:
        name = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
        path = getattr(sys.modules.get(name), "__file__", None) or ""
    package = str(name).partition(".")[0]
    is_built_in = package in sys.stdlib_module_names and path[:1] in "<"
    return not (package.startswith("dfo_") or is_built_in or path.startswith(_libraries()))


@functools.cache
def _libraries() -> tuple[str, ...]:
    folders = {sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")}
    folders |= {*site.getsitepackages(), site.getusersitepackages()}
    return tuple(os.path.join(folder, "") for folder in folders)


def _spell(number: Any) -> str:
    """Equal numbers are spelt alike, whatever their types."""
    if isinstance(number, numbers.Integral) and abs(int(number)) > 2**53:
        return hex(int(number))
    return repr(float(number)).removesuffix(".0")


def _merge(label: bytes, parts: Iterable[bytes]) -> bytes:
    digest = hashlib.sha256(label)
    for part in parts:
        digest.update(b"%d:%b" % (len(part), part))
    return digest.digest()
