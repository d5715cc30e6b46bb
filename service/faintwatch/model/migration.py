"""Model files of earlier format versions, brought up to the present one as they are read."""

from collections.abc import Callable
from typing import Any

import numpy as np

from faintwatch.model.parts import FINGERPRINT_SAMPLES, fingerprint_keys
from faintwatch.polymat.matrix import Array

Fields = dict[str, Any]

# Version 1 measured no tail, only whether the background was restless. This is typical of those that were.
_RESTLESS_TAIL = 0.05


def from_version_1(model: Fields, load: Callable[[str], Array]) -> Fields:
    """The filter, the windows and the `id` stay. The short reference starts with the long one's spread."""
    old, habits, recipe = model["calibration"], model["habits"], model["recipe"]
    variance, skew = load(old["variance_ratio"]), load(old["skew_ratio"])
    tail = _RESTLESS_TAIL * old["restlessness"] * np.clip(skew, 1, 4)
    spread = {
        "weights": old["weights"],
        "variance_ratio": np.stack([variance, variance]),
        "tail": np.stack([tail, tail]),
        "is_impulsive": False,
        "samples": old["samples"],
    }
    # Its one landmark ended where the covariance's last ramp began.
    keys, length = fingerprint_keys(load(habits["landmark"])), model["training_samples"]
    ramp = max(2 * recipe["order"], length // 100)
    keys = keys.reshape(-1, FINGERPRINT_SAMPLES)
    place = [length - ramp - FINGERPRINT_SAMPLES, length, ramp]
    channels = load(model["covariance"]["coefficients"]).shape[1]
    return model | {
        "calibration": old | {"spread": spread},
        "layout": model["layout"] | {"low_frames": []},
        "recipe": recipe | {"separate": False},
        "tracking": None,
        "tracking_spread": None,
        "flat_run_samples": habits["flat_run_samples"],
        "has_zero_rows": habits["has_zero_rows"],
        "fingerprints": {"keys": keys, "places": np.tile(np.array(place, float), (len(keys), 1))},
        "channel_states": ["ok" if channel in model["active"] else "noisy" for channel in range(channels)],
    }


def from_version_2(model: Fields, load: Callable[[str], Array]) -> Fields:
    """It had no positions, and ignored no signature."""
    return model | {
        "geometry": None,
        "signatures": [each | {"ignore": False} for each in model["signatures"]],
    }


MIGRATIONS: dict[int, Callable[[Fields, Callable[[str], Array]], Fields]] = {
    1: from_version_1,
    2: from_version_2,
}
