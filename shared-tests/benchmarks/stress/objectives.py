"""Smooth objectives that vary by about 1 over a distance of 1.

Each takes points along the last axis, and complex ones too, which gives its exact gradient.
"""

import numpy as np

ORDINARY = ("bowl", "ripples", "linear", "constant", "valley", "quartic")
# Both fall to zero along every straight line towards `centre`, and are flat far from it.
PLATEAUS = ("well", "saturation")
# Each has a stationary point that is no minimum: at equal weights, on a sphere, or else at zero.
SYMMETRIC = ("product", "weights", "saddle", "peak", "sphere")
_COMPLEX_STEP = 1e-30


def _square(w):
    return (w * w).sum(axis=-1)


class Objective:
    def __init__(self, rng, size, kind):
        self.kind, self.centre = str(kind), rng.normal(size=size)
        self._axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
        self._curvatures = 10 ** rng.uniform(-1, 1, size)
        self._wave = 2 * rng.normal(size=size)
        self._signs = rng.choice([-1, 1], size)
        self.slope = rng.normal(size=size)
        if kind == "sphere":
            self.slope = [np.eye(size)[0], np.ones(size), self.slope][rng.integers(3)]
            self.slope = self.slope / np.linalg.norm(self.slope)
        self._formula = getattr(self, f"_{kind}")

    def __call__(self, z):
        return self._formula(z)

    def gradient(self, z):
        return self(z + 1j * _COMPLEX_STEP * np.eye(z.size)).imag / _COMPLEX_STEP

    def constants(self, z, radius):
        """Bounds on the gradient and the Hessian within `radius` of `z`, for the first 4 kinds."""
        smoothness = self._curvatures.max() * (self.kind in ("bowl", "ripples"))
        smoothness += _square(self._wave) * (self.kind == "ripples")
        return np.linalg.norm(self.gradient(z)) + radius * smoothness, smoothness

    def _bowl(self, z):
        return ((z - self.centre) @ self._axes) ** 2 @ self._curvatures / 2

    def _ripples(self, z):
        return self._bowl(z) + np.sin((z - self.centre) @ self._wave)

    def _linear(self, z):
        return (z - self.centre) @ self.slope

    def _constant(self, z):
        return 0 * z[..., 0]

    def _valley(self, z):
        return 10 * _square(z[..., 1:] - z[..., :-1] ** 2) + _square(1 - z[..., :-1]) / 10

    def _quartic(self, z):
        return _square(z - self.centre) ** 2

    def _well(self, z):
        return 1 - np.exp(-self._bowl(z))

    def _saturation(self, z):
        """The misfit of saturating responses. Each has a high plateau and a low one."""
        inputs = (z - self.centre) @ self._axes * np.sqrt(self._curvatures)
        return _square(np.tanh(inputs + self._signs / 2) - np.tanh(self._signs / 2))

    def _product(self, z):
        return _square(z) ** 2 / 20 - z.prod(axis=-1)

    def _weights(self, z):
        spread = _square(z - z.mean(axis=-1, keepdims=True))
        return 2 * (z.sum(axis=-1) - 1) ** 2 - spread + spread**2

    def _saddle(self, z):
        """It curves up along each variable, and down along one diagonal."""
        return _square(z) - 1.7 * (z @ self._signs) ** 2 / z.shape[-1] + _square(z) ** 2 / 4

    def _peak(self, z):
        return _square(z) ** 2 / 2 - _square(z)

    def _sphere(self, z):
        return z @ self.slope
