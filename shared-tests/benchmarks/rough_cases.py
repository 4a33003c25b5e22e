"""Random problems with kinks, jumps, failures and yes-or-no constraints. Each minimum is 0."""

import zlib

import numpy as np

from benchmarks.cases import Case

KINKS = ("largest", "weighted", "one narrow kink", "largest of bowls", "kinked limit")
HAZARDS = ("stairs", "sawtooth", "refusing planes", "failing ball", "band", "cliff", "patches")


def load(kind, size, seed):
    rng = np.random.default_rng([zlib.crc32(kind.encode()), size, seed])
    centre, axes = rng.uniform(-2, 2, size), np.linalg.qr(rng.normal(size=(size, size)))[0]
    weights, x0 = (
        np.geomspace(1, 10, size),
        centre + 2.5 * np.abs(rng.normal(1, 0.2, size)) @ axes / size**0.5,
    )
    first = axes @ (x0 - centre)
    slopes = rng.normal(size=(size // 2 + 1, size))
    slopes = np.vstack([slopes, -slopes.sum(axis=0)])

    def outputs(x):
        z = axes @ (x - centre)
        bowl, along = weights @ z**2, z @ first / (first @ first)
        # The bowl's own minimum is moved beyond the planes on which the first two entries are zero.
        pressed = bowl + 3 * z[:2].sum()
        match kind:
            case "largest":
                return [np.abs(weights * z).max()]
            case "weighted":
                return [weights @ np.abs(z)]
            case "one narrow kink":
                return [100 * abs(z[0] - 0.1 * z[1] ** 2) + bowl]
            case "largest of bowls":
                return [(slopes @ z).max() * 3 + bowl]
            case "kinked limit":
                return [z[0] + 0.5 * z[1], np.abs(z[1:]).sum() - z[0]]
            case "stairs":
                return [np.floor(4 * bowl) / 4 + 0.02 * np.abs(np.round(5 * z)).sum()]
            case "sawtooth":
                return [bowl + (3 * np.abs(z) % 1).sum()]
            case "refusing planes":
                return [pressed, *(z[:2] < 0)]
            case "failing ball":
                return [bowl + 3 * along if np.square(z - first).sum() <= first @ first else np.nan]
            case "band":
                return [bowl, 0.4 < along < 0.7]
            case "cliff":
                return [pressed if (z[:2] >= 0).all() else 1e3 + bowl]
        return [
            np.nan if np.prod(np.sin(3 * (z - first)[:2])) * np.sin(9 * z[0]) ** 2 > 0.15 else bowl
        ]

    box, count = np.full(size, 6.0), len(outputs(x0)) - 1
    return Case(kind, x0, -box, box, count, 0, lambda x: np.array(outputs(x), float))
