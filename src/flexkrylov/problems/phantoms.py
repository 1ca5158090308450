"""The true images of the test problems."""

from __future__ import annotations

import numpy as np

from .. import checks

#: The high-contrast phantom: value, the two half-axes, the centre, and degrees anticlockwise.
ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)
#: No star is nearer than this to the edge, unless the image is too small for that.
STAR_MARGIN = 10


def shepp_logan(n: int = 256) -> np.ndarray:
    """Return the high-contrast Shepp-Logan head phantom, of shape (n, n)."""
    axis = np.linspace(-1, 1, checks.whole_number("n", n, 2))
    image = np.zeros((n, n))
    for value, a, b, x0, y0, degrees in ELLIPSES:
        x, y = axis[None, :] - x0, axis[::-1, None] - y0
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        image += value * (((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2 <= 1)
    return np.maximum(image, 0)


def star_field(n: int = 256, seed: int = 0) -> np.ndarray:
    """Return n/2 Gaussian spots of random place, width and brightness, with a maximum of 1."""
    count, rng = checks.whole_number("n", n, 2) // 2, np.random.default_rng(seed)
    margin = min(STAR_MARGIN, (n - 1) // 2)
    centers = rng.integers(margin, n - margin, (count, 2))
    return draw_stars(n, centers, rng.uniform(1, 2, count), rng.uniform(0.1, 1, count))


def draw_stars(n: int, centers: np.ndarray, widths: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """Return the star field with these spots."""
    down, across = np.exp(
        -((np.arange(n) - centers.T[..., None]) ** 2) / (2 * widths[:, None] ** 2)
    )
    image = (down.T * (fluxes / widths**2)) @ across
    return np.asarray(image / image.max())
