"""The stretches of the training samples by which the detector knows where the fitted spans lie."""

import numpy as np

from faintwatch.design.background import runs
from faintwatch.model.parts import (
    FINGERPRINT_SAMPLES,
    NO_FINGERPRINTS,
    PROBE_SPACING,
    Fingerprints,
    fingerprint_keys,
)
from faintwatch.polymat.matrix import Array

_MOST_SPANS, _ALONG_THE_WAY = 128, 16


def take_fingerprints(samples: Array, present: Array, usable: Array, ramp_samples: int) -> Fingerprints:
    """One just before each long span of `usable` samples, and more along it for input that begins there."""
    spans = sorted(runs(usable), key=lambda span: span[0] - span[1])[:_MOST_SPANS]
    spacing = max(int(np.count_nonzero(usable)) // _ALONG_THE_WAY, 4 * FINGERPRINT_SAMPLES)
    early, keys, places = FINGERPRINT_SAMPLES + PROBE_SPACING, [], []
    for start, stop in spans:
        first = -early if start >= early and present[start - early : start].all() else 0
        for offset in range(first, stop - start - FINGERPRINT_SAMPLES, spacing):
            stretch = fingerprint_keys(samples[start + offset :][:FINGERPRINT_SAMPLES])
            if 2 * len(np.unique(stretch)) > FINGERPRINT_SAMPLES:
                keys.append(stretch)
                places.append((offset, stop - start, max(1, min(ramp_samples, (stop - start) // 2))))
    return Fingerprints(np.array(keys), np.array(places, float)) if keys else NO_FINGERPRINTS
