"""The side from which a solid shows some points best."""

import itertools
from collections.abc import Sequence

import numpy as np

from .scene import DEFAULT_VIEW, screen_axes
from .surface import Surface

# The usual view from each corner, and steeper ones that look into holes and slots. The usual one
# comes first, and wins ties.
_VIEWS = np.array(
    [
        np.multiply(signs, view)
        for view in np.vstack([DEFAULT_VIEW, 1 + 2 * np.eye(3)])
        for signs in itertools.product((1, -1), repeat=3)
    ]
)
_VIEWS = _VIEWS / np.linalg.norm(_VIEWS, axis=1, keepdims=True)
# A point this share of the body's size behind the surface still lies on it.
_DEPTH = 0.005


def _sight(triangles: np.ndarray, point: np.ndarray, view: np.ndarray, slack: float) -> float:
    """Give the cosine between the view and the surface at a point, or -1 if that is hidden."""
    x = (triangles - point) @ screen_axes(view).T
    following, last = np.roll(x, -1, axis=1), np.roll(x, 1, axis=1)
    # (triangles, 3): the point's barycentric coordinates on the screen, times twice the area
    weights = following[..., 0] * last[..., 1] - following[..., 1] * last[..., 0]
    areas = weights.sum(axis=1)
    is_hit = (weights * areas[:, None] >= -1e-9 * areas[:, None] ** 2).all(axis=1) & (areas != 0)
    if not is_hit.any():
        return 0.0  # it lies on the silhouette
    depths = (weights * x[..., 2])[is_hit].sum(axis=1) / areas[is_hit]
    if depths.max() > slack:
        return -1.0
    front = x[is_hit][depths.argmax()]
    normal = np.cross(front[1] - front[0], front[2] - front[0])
    return float(abs(normal[2]) / np.linalg.norm(normal))


def choose_view(surface: Surface, points: Sequence[np.ndarray]) -> tuple[np.ndarray, list[bool]]:
    """Give the direction that shows most of the points, and flag those that it shows."""
    corners = surface.corners
    triangles = np.vstack([corners[:, [0, k - 1, k]] for k in range(2, corners.shape[1])])
    slack = _DEPTH * float(np.linalg.norm(np.ptp(corners, axis=(0, 1))))
    centres, reach = triangles.mean(axis=1), np.linalg.norm(np.ptp(triangles, axis=1), axis=1)
    sights = np.empty((len(_VIEWS), len(points)))
    for k, point in enumerate(points):
        offsets = centres - point
        squares = np.einsum("ti,ti->t", offsets, offsets)
        for row, view in zip(sights, _VIEWS, strict=True):
            is_near = squares - (offsets @ view) ** 2 <= reach**2
            row[k] = _sight(triangles[is_near], point, view, slack)
    # Once a surface faces the camera this well, a more usual view is the better one.
    best = int(np.where(sights < 0, 0, 10 + sights.clip(max=0.45)).sum(axis=1).argmax())
    return _VIEWS[best], (sights[best] >= 0).tolist()
