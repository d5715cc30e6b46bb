"""Latitudes and longitudes as metres on a plane that touches the Earth at the array."""

import numpy as np

from faintwatch.polymat.matrix import Array

# WGS 84.
_RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257223563


def local_metres(coordinates: Array) -> Array:
    """(n, 3): east, north and up from the middle, for rows of latitude, longitude and elevation."""
    latitude, longitude = np.radians(coordinates[:, :2].T)
    squeeze = (1 - _FLATTENING) ** 2
    normals = np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], 1
    )
    radii = _RADIUS_M / np.sqrt(1 - (1 - squeeze) * np.sin(latitude) ** 2)
    points = normals * radii[:, np.newaxis] * [1, 1, squeeze]
    up = normals.mean(axis=0) / np.linalg.norm(normals.mean(axis=0))
    east = np.array([-up[1], up[0], 0]) / np.hypot(up[0], up[1]) if up[:2].any() else np.array([0.0, 1, 0])
    offsets = points - points.mean(axis=0)
    heights = coordinates[:, 2] - coordinates[:, 2].mean()
    return np.stack([offsets @ east, offsets @ np.cross(up, east), heights], 1)
