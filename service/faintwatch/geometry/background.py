"""Where a background comes from, by Capon's minimum-variance beam."""

import numpy as np

from faintwatch.geometry.evidence import quadratic
from faintwatch.geometry.steering import Waves
from faintwatch.polymat.matrix import Array

AZIMUTHS_DEG = np.arange(1.0, 360.0, 2.0)
_TILTS = 16
# Without this share of the mean power on the diagonal, a slightly wrong position would cancel its own source.
_LOADING = 0.05


def power_by_azimuth_db(waves: Waves, covariance: Array, frequencies_hz: Array) -> Array:
    """(n_bins, n_azimuths): the strongest wave from each of `AZIMUTHS_DEG`, against a sensor's power.

    `covariance` is (n_bins, M, M), at `frequencies_hz`.
    """
    count = covariance.shape[1]
    power = np.trace(covariance, axis1=1, axis2=2).real[:, np.newaxis, np.newaxis] / count
    inverse = np.linalg.inv(covariance / power + _LOADING * np.eye(count))
    # Steep waves look alike from every azimuth, and would wash the picture out.
    low, high = max(waves.tilts[0], -np.pi / 4), np.pi / 4 if waves.has_elevation else waves.tilts[1]
    least = np.full((len(frequencies_hz), len(AZIMUTHS_DEG)), np.inf)
    for tilt in np.linspace(low, high, _TILTS):
        angles = np.stack([np.radians(AZIMUTHS_DEG), np.full(len(AZIMUTHS_DEG), tilt)], axis=1)
        least = np.minimum(least, quadratic(waves.vectors(angles, frequencies_hz), inverse))
    return np.asarray(-10 * np.log10(least))
