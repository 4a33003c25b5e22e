"""Generators of the cone `{d : normals @ d <= 0}`, for normals that may be degenerate."""

import numpy as np
from scipy.linalg import qr
from scipy.optimize import nnls

from dfo_core.engine import Array

_ZERO = 1e-9


def generators(normals: Array, most: int) -> Array | None:
    """Unit rows whose positive combinations are the cone; `None` if it has over `most` edges.

    It starts from independent normals, whose cone has the columns of an inverse as its edges,
    and cuts by the others one at a time: the double description method.
    """
    lengths = np.linalg.norm(normals, axis=1)
    normals = normals[lengths > _ZERO] / lengths[lengths > _ZERO, None]
    if not normals.size:
        return np.vstack([np.eye(normals.shape[1]), -np.eye(normals.shape[1])])
    frame, triangle, order = qr(normals.T, pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > _ZERO).sum())
    rows = normals[order] @ frame[:, :rank]
    edges = _unit(-np.linalg.inv(rows[:rank]).T)
    for count in range(rank, len(rows)):
        edges = _cut(edges, rows[:count], rows[count])
        if len(edges) > most:
            return None
    lines = frame[:, rank:].T
    return np.vstack([edges @ frame[:, :rank].T, lines, -lines])


def _cut(edges: Array, faces: Array, normal: Array) -> Array:
    side = edges @ normal
    touches = np.abs(edges @ faces.T) <= _ZERO
    kept = list(edges[side <= _ZERO])
    inside = np.flatnonzero(side < -_ZERO)
    for i in np.flatnonzero(side > _ZERO):
        shared = touches[inside] & touches[i]
        # Two edges are neighbours if no third one lies on all the faces that they share.
        others = (shared.astype(float) @ ~touches.T == 0).sum(axis=1)
        kept += [side[i] * edges[j] - side[j] * edges[i] for j in inside[others == 2]]
    return _unit(np.reshape(kept, (-1, edges.shape[1])))


def project(normals: Array, directions: Array) -> Array:
    """The unit directions of the cone that are nearest to the given ones."""
    if normals.size:
        steps = 30 * len(normals)
        directions = np.array(
            [d - nnls(normals.T, d, maxiter=steps)[0] @ normals for d in directions]
        )
    return _unit(directions[np.linalg.norm(directions, axis=1) > _ZERO])


def _unit(rows: Array) -> Array:
    unit: Array = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return unit
