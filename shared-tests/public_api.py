"""The public interface as lines of text. Run this file to record an addition to it."""

import dataclasses
import enum
import importlib
import inspect
from pathlib import Path

RECORD = Path(__file__).with_suffix(".txt")
PACKAGES = sorted(path.name for path in (RECORD.parents[1] / "packages").glob("*/src/dfo_*"))


def modules(package):
    return [package, "dfo_core.engine"] if package == "dfo_core" else [package]


def signature(function):
    """Without annotations, which differ between versions, and the keywords of `Options`."""
    from dfo_core import Options  # noqa: PLC0415

    parameters = inspect.signature(function).parameters
    common = set(Options.__annotations__)
    common = common if common <= set(parameters) else set()
    shown = [
        p.replace(
            annotation=p.empty,
            default=... if callable(p.default) and p.default is not p.empty else p.default,
        )
        for name, p in parameters.items()
        if name not in common
    ]
    return str(inspect.Signature(shown)) + " + Options" * bool(common)


def members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
        return
    has_constructor = "__init__" in vars(kind) and not getattr(kind, "_is_protocol", False)
    yield name + (signature(kind) if has_constructor and kind.__name__ != "History" else "")
    fields = [] if dataclasses.is_dataclass(kind) else inspect.get_annotations(kind)
    ours = [base for base in kind.__mro__[::-1] if base.__module__.startswith("dfo_")]
    defined = {name: value for base in ours for name, value in vars(base).items()}
    for member in sorted({*fields, *defined} - set(getattr(kind, "__dataclass_fields__", ()))):
        if not member.startswith("_"):
            value = defined.get(member)
            yield f"{name}.{member}" + (signature(value) if inspect.isfunction(value) else "")


def describe(package):
    for module in map(importlib.import_module, modules(package)):
        for short in sorted(module.__all__):
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            if inspect.isclass(value) and value.__module__.startswith("dfo_"):
                yield from members(name, value)
            else:
                yield name + (signature(value) if inspect.isfunction(value) else "")


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for package in PACKAGES for line in describe(package)))
