"""Arithmetic over named numbers and lists. simpleeval runs it, so it can do nothing else."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from dfo_core._checks.parameters import suggestion
from dfo_core._problem.pieces import Value, extreme, magnitude, piecewise, plain

LONGEST, DEEPEST = 1000, 100
_NAME = re.compile(r"(?<![\w.])([^\W\d][\w.]*)(\s*\()?")
_CONSTANTS = {"pi": math.pi, "e": math.e}


def _on_values(function: Callable[..., Any]) -> Callable[..., Value]:
    return lambda *values: np.asarray(function(*map(plain, values)), float)


def _total(mean: bool, *values: Value) -> Value:
    parts = plain(values[0]).ravel() if len(values) == 1 else [*map(plain, values)]
    total = np.sum(np.broadcast_arrays(*parts) if len(values) > 1 else parts, axis=0)
    return np.asarray(total / np.float64(len(parts) if mean else 1))


_RISING = "sqrt exp log log10 log2 asin atan sinh tanh degrees radians".split()  # noqa: SIM905
_OTHERS = "sin cos tan acos cosh floor ceil round sign diff".split()  # noqa: SIM905
# With one list they give a number.
_REDUCTIONS: dict[str, Callable[..., Value]] = {
    "max": partial(extreme, 1),
    "min": partial(extreme, -1),
    "sum": partial(_total, False),
    "mean": partial(_total, True),
    "len": _on_values(np.size),
}
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    **_REDUCTIONS,
    **{name: partial(piecewise, getattr(np, name)) for name in _RISING},
    **{name: _on_values(getattr(np, name)) for name in (*_OTHERS, "atan2", "hypot", "where")},
    "abs": magnitude,
    "pow": partial(piecewise, np.power),
}
# How many arguments a function takes, if not one. Zero is any number.
_ARITIES = {"max": 0, "min": 0, "sum": 0, "mean": 0, "atan2": 2, "hypot": 2, "pow": 2, "where": 3}
_OPERATORS: dict[type, Callable[..., Value]] = {
    ast.Add: partial(piecewise, np.add),
    ast.Sub: partial(piecewise, np.subtract),
    ast.Mult: partial(piecewise, np.multiply),
    ast.Div: partial(piecewise, np.divide),
    ast.Pow: partial(piecewise, np.power),
    ast.USub: partial(piecewise, np.negative),
    ast.UAdd: partial(piecewise, np.positive),
    ast.FloorDiv: _on_values(np.floor_divide),
    ast.Mod: _on_values(np.mod),
    ast.Not: _on_values(np.logical_not),
    ast.Lt: _on_values(np.less),
    ast.LtE: _on_values(np.less_equal),
    ast.Gt: _on_values(np.greater),
    ast.GtE: _on_values(np.greater_equal),
    ast.Eq: _on_values(np.equal),
    ast.NotEq: _on_values(np.not_equal),
}
# What the syntax that simpleeval would take by Python's rules is turned into.
_HELPERS: dict[str, Callable[..., Any]] = {
    "_all": _on_values(lambda *values: reduce(np.logical_and, values)),
    "_any": _on_values(lambda *values: reduce(np.logical_or, values)),
    "_list": _on_values(lambda *values: np.hstack(values)),
    "_entry": lambda value, index: np.atleast_1d(plain(value))[index],
    "_slice": lambda value, *ends: np.atleast_1d(plain(value))[slice(*ends)],
}


class Formula:
    """`names` are those of the `known` that it uses. Raises `ValueError` if it is not valid."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        if len(text) > LONGEST:
            raise ValueError(f"is longer than the limit of {LONGEST} characters.")
        self.names: list[str] = []
        # Names such as `yield` or `core.mu` are none of Python's.
        source = _NAME.sub(partial(self._rename, known), " ".join(text.split())).replace("^", "**")
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = _checked(ast.parse(source, mode="eval").body, DEEPEST)
        except (RecursionError, MemoryError):
            raise ValueError(f"is nested more than {DEEPEST} deep.") from None
        except SyntaxError as error:
            raise ValueError(f"is no formula: {error.msg}.") from None

    def is_list(self, lists: Collection[str]) -> bool:
        """Whether it gives a list, if these names are lists."""

        def of(node: ast.AST) -> bool:
            if isinstance(node, ast.Name):
                return node.id[1:].isdigit() and self.names[int(node.id[1:])] in lists
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                name = node.func.id
                if name == "_entry" or (name in _REDUCTIONS and len(node.args) == 1):
                    return False
                return name in ("_list", "_slice") or any(map(of, node.args))
            return any(map(of, ast.iter_child_nodes(node)))

        return of(self._tree)

    def __call__(self, values: Mapping[str, Value]) -> Value:
        """Raises `ArithmeticError`, with a message that continues the formula's name."""
        from simpleeval import SimpleEval  # noqa: PLC0415  (only studies with formulas need it)

        names = {f"_{i}": values[name] for i, name in enumerate(self.names)} | _CONSTANTS
        helpers = _HELPERS | {"_truth": lambda value: plain(value).item()}
        try:
            with np.errstate(all="raise", under="ignore"):
                found: Value = SimpleEval(_OPERATORS, _FUNCTIONS | helpers, names).eval(
                    "", self._tree
                )
        except FloatingPointError as error:
            raise ArithmeticError(
                f"has no value: {str(error).replace('divide by', 'division by')}."
            ) from None
        except (ValueError, IndexError) as error:
            sizes = (f"{name} has {plain(values[name]).size}" for name in self.names)
            raise ArithmeticError(
                f"does not suit the lengths of its lists: {', '.join(sizes)} ({error})."
            ) from None
        return found

    def _rename(self, known: Collection[str], found: re.Match[str]) -> str:
        name, is_called = found[1], found[2] is not None
        if name in ("and", "or", "not", "if", "else") or (is_called and name in _FUNCTIONS):
            return found[0]
        if is_called:
            raise ValueError(f"{name} is no function. {suggestion(name, _FUNCTIONS)}")
        if name in known:
            self.names += [name] * (name not in self.names)
            return f"_{self.names.index(name)}"
        if name not in _CONSTANTS:
            raise ValueError(f"{name} is unknown. {suggestion(name, known)}")
        return name


def _checked(node: ast.expr, depth: int) -> ast.expr:
    """The tree with only such syntax as works entry by entry."""
    if not depth:
        raise RecursionError
    inner = partial(_checked, depth=depth - 1)
    match node:
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
            return ast.Constant(float(value))
        case ast.Name():
            return node
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return ast.UnaryOp(op, inner(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return ast.BinOp(inner(left), op, inner(right))
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            terms = [*map(inner, [left, *others])]
            pairs = zip(terms, ops, terms[1:], strict=False)
            return _call("_all", [ast.Compare(a, [op], [b]) for a, op, b in pairs])
        case ast.BoolOp(op, values):
            return _call("_all" if isinstance(op, ast.And) else "_any", [*map(inner, values)])
        case ast.IfExp(test, body, other):
            return ast.IfExp(_call("_truth", [inner(test)]), inner(body), inner(other))
        case ast.List(items) if items:
            return _call("_list", [*map(inner, items)])
        case ast.Subscript(value, ast.Slice(lower, upper, step)):
            return _call("_slice", [inner(value), *map(_index, (lower, upper, step))])
        case ast.Subscript(value, index):
            return _call("_entry", [inner(value), _index(index)])
        case ast.Call(ast.Name(name), args, []) if name in _FUNCTIONS:
            if not args or _ARITIES.get(name, 1) not in (0, len(args)):
                raise ValueError(f"{name} does not take {len(args)} values.")
            return _call(name, [*map(inner, args)])
    raise ValueError("may have only numbers, names, arithmetic, comparisons and functions.")


def _call(name: str, args: list[Any]) -> ast.expr:
    return ast.Call(ast.Name(name), args, [])


def _index(node: ast.expr | None) -> ast.expr:
    if node is not None and not re.fullmatch(r"-?\d{1,9}", ast.unparse(node)):
        raise ValueError("has an index that is no whole number.")
    return ast.Constant(None if node is None else int(ast.unparse(node)))
