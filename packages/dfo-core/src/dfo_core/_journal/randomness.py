"""What a journal keeps of a run's randomness: its seed, and a fingerprint of each draw."""

import hashlib
import json
import secrets
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
# As many as a JSON reader with only floats can hold.
_SEED_BITS = 53
_DEEPEST = 8


def new_seed() -> int:
    return secrets.randbits(_SEED_BITS)


def describe_seed(seed: int | np.random.Generator) -> Any:
    """A generator's sequence is kept beside its state, since `spawn` draws from that."""
    if isinstance(seed, int):
        return seed
    sequence = getattr(seed.bit_generator.seed_seq, "state", None)
    described = {"state": seed.bit_generator.state, "sequence": sequence}
    return json.loads(json.dumps(described, default=lambda value: value.tolist()))


def resumed_seed(kept: Any, given: int | np.random.Generator | None) -> int | np.random.Generator:
    """The first run's seed, unless an integer is given.

    A generator cannot say which run it is meant for: it may be unseeded, or be the first run's
    own and have moved on. So it stands for the first run's.
    """
    if isinstance(given, int):
        return given
    if given is not None and describe_seed(given) == kept:
        return given
    if isinstance(kept, int):
        return kept
    name = kept["state"].get("bit_generator")
    if name not in _BIT_GENERATORS:
        if given is None:
            raise ValueError(f"the journal's first run had a {name} generator: give it as seed")
        return given
    bits = getattr(np.random, name)(np.random.SeedSequence(**(kept["sequence"] or {})))
    bits.state = kept["state"]
    return np.random.Generator(bits)


def fingerprint(samples: Any, rng: np.random.Generator) -> str:
    """Equal for equal samples, in any process.

    Samples that cannot be looked into are known by the state in which they left the generator.
    """
    digest = hashlib.sha256()
    for part in _parts(samples, _DEEPEST):
        digest.update(json.dumps(describe_seed(rng)).encode() if part is None else part)
    return digest.hexdigest()[:32]


def _parts(value: Any, depth: int) -> Iterator[bytes | None]:
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "biufcSU" and value.dtype.char not in "gG":
            little = value.dtype.newbyteorder("<")
            yield f"{little.str}{value.shape}".encode() + np.asarray(value, little).tobytes()
            return
        value = value.tolist()
    if isinstance(value, Mapping):
        value = list(value.items())
    if value is None or type(value) in (bool, int, float, complex, str, bytes):
        yield f"{value!a},".encode()
    elif isinstance(value, list | tuple) and depth:
        yield f"[{len(value)},".encode()
        is_opaque = False
        for item in value:
            for part in _parts(item, depth - 1):
                is_opaque |= part is None
                yield part or b"?"
        if is_opaque:
            yield None
    else:
        yield None
