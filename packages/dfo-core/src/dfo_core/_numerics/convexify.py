"""A positive definite matrix near an indefinite Hessian."""

import numpy as np

from dfo_core._numerics.arrays import Array

# The curvature added across an active constraint, over the Hessian's largest.
_STIFFNESS = 10.0


def convexify(hessian: Array, least: float, normals: Array | None = None) -> tuple[Array, Array]:
    """Reflect the negative curvatures, and raise the small ones to `least`.

    Curvature across the rows of `normals` does not matter to a step that keeps their constraints,
    so that is raised first. Returns the matrix, and the multiple of each normal's square in it.
    """
    curvatures, directions = np.linalg.eigh(hessian)
    stiffness = np.zeros(0 if normals is None else len(normals))
    if curvatures[0] < 0 and normals is not None and normals.size:
        squares = (normals * normals).sum(axis=1)
        stiffness = np.where(squares > 0, _STIFFNESS * np.abs(curvatures).max() / squares, 0.0)
        curvatures, directions = np.linalg.eigh(hessian + (normals.T * stiffness) @ normals)
    curvatures = np.abs(curvatures)
    curvatures = np.maximum(curvatures, max(1e-12 * curvatures.max(), least))
    return (directions * curvatures) @ directions.T, stiffness
