"""Learning a kind of event from examples.

One source reaches the array through one path, so its covariance R1 has rank one in every bin. The path
is estimated after whitening, where the background is weak in all directions and cutting an example out
of its surroundings no longer un-cancels the interferers.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from faintwatch.design.background import Spectrum, fade, lag_window
from faintwatch.design.canceller import signature_lead
from faintwatch.design.recipe import Signature
from faintwatch.errors import InputError
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian
from faintwatch.polymat.subspace import Grid, align
from faintwatch.threads import one_thread
from faintwatch.training.checks import as_samples
from faintwatch.training.tuning import longest_lead

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
MOST_SIGNATURES = 16
_LONGEST_TAPS = 4096
# One example's spectrum has deep chance nulls. Its level is averaged over this many independent bins.
_LEVEL_BINS = 16
# The examples must stand this many standard deviations above the background: twice what is detectable.
_LEAST_DEVIATIONS = 10.0
_LIMIT_DEVIATIONS = 5.0


def _whitened_example(x: Array, span: tuple[int, int], spectrum: Spectrum, whitener: PolyMatrix) -> Array:
    """The span and a margin after whitening, faded at its ends."""
    margin = min((span[1] - span[0]) // 4, whitener.n_lags // 4) + 2
    start, stop = span[0] - margin, span[1] + margin
    low, high = max(0, start - whitener.last_lag), min(len(x), stop - whitener.first_lag)
    piece = x[low:high, spectrum.active]
    if not np.isfinite(piece[span[0] - low : span[1] - low]).all():
        raise InputError(f"the example at samples {span[0]} to {span[1]} has missing or non-finite samples")
    finite = np.asarray(np.isfinite(piece).all(axis=1))
    piece = np.where(
        finite[:, np.newaxis], piece - piece[finite].mean(axis=0, dtype=np.result_type(x, 1.0)), 0
    )
    piece = (
        piece * fade(finite, max(2, min(span[0] - low, high - span[1]) // 2))[:, np.newaxis] * spectrum.gains
    )
    white = (whitener @ PolyMatrix(piece[:, :, np.newaxis], low)).truncate(start, stop - 1).coefficients
    return np.asarray(white * fade(np.ones(len(white), bool), margin)[:, np.newaxis, np.newaxis])


def _estimate_path(model: Model, x: Array, spans: Sequence[tuple[int, int]], taps: int) -> PolyMatrix:
    spectrum = model.spectrum()
    grid: Grid = spectrum.grid(taps)
    reach = grid.size // 2 - 1
    whitener = PolyMatrix(grid.to_lags(spectrum.bins(grid, -0.5), -reach, 2 * reach + 1), -reach)
    examples = [PolyMatrix(_whitened_example(x, span, spectrum, whitener)) for span in spans]
    samples = sum(stop - start for start, stop in spans)
    order = min(reach, 2 * max(example.n_lags for example in examples), taps)
    lags = sum((each @ each.parahermitian()).truncate(-order, order).coefficients for each in examples)
    values, vectors = np.linalg.eigh(
        grid.to_bins(lags * lag_window(order)[:, np.newaxis, np.newaxis], -order)
    )

    in_band = model.layout.in_band(grid.cycles)
    background = sum(example.n_lags for example in examples) * 0.85
    excess = np.maximum(values.sum(axis=1) - background * values.shape[1], 0) / samples
    freedom = samples * in_band.mean() * (1 if model.is_complex else 0.5)
    deviations = excess[in_band].mean() * math.sqrt(freedom / values.shape[1])
    if deviations < _LEAST_DEVIATIONS:
        raise InputError(
            "the examples do not stand out from the background enough to learn from; check the spans, "
            "or give louder or more examples"
        )
    width = min(len(excess), math.ceil(_LEVEL_BINS * grid.size / samples)) | 1
    level = ndimage.uniform_filter1d(excess, width, mode="wrap" if model.is_complex else "mirror").clip(0)
    level *= _LIMIT_DEVIATIONS / math.sqrt(freedom / len(spans)) / level[in_band].mean()
    path = (
        spectrum.bins(grid, 0.5) @ align(vectors[:, :, -1:], grid) * np.sqrt(level)[:, np.newaxis, np.newaxis]
    )
    coefficients = grid.to_lags(hermitian(path).conj() / spectrum.gains, -reach - 1, grid.size)
    return PolyMatrix(spectrum.for_input(coefficients).swapaxes(1, 2), -reach - 1)


def learn(
    model: Model, x: ArrayLike, spans: Sequence[tuple[int, int]], name: str, ignore: bool = False
) -> Model:
    """A copy of `model` that also listens for the kind of event found in each (start, stop) span of x.

    x is (n_samples, n_channels), and should reach `2 * model.taps` samples beyond each span. Events that
    fit the signature carry its `name`, and with `ignore` are marked as ignored. A signature of the same name
    is replaced.
    """
    samples = as_samples(x, model.channels, model.channel_names)
    model.check_input(model.channels, model.rate_hz, samples.dtype.kind == "c")
    check_name(name)
    others = tuple(signature for signature in model.signatures if signature.name != name)
    if len(others) >= MOST_SIGNATURES:
        raise InputError(f"the model already has {MOST_SIGNATURES} signatures, which is the most")
    spans = [(int(start), int(stop)) for start, stop in spans]
    if not spans:
        raise InputError("no example was given; name at least one span")
    margin = least_margin(model)
    for start, stop in spans:
        if not 0 <= start < stop <= len(samples):
            raise InputError(
                f"the span {start}:{stop} must rise, and lie within the {len(samples)} samples given"
            )
        if min(start, len(samples) - stop) < margin:
            raise InputError(
                f"the example at samples {start}:{stop} needs {margin} samples "
                f"({margin / model.rate_hz:.3g} s) of recording on each side, to cancel "
                "its background; give a longer recording around it"
            )

    # The path may be longer than anything in the background, but no longer than an example.
    longest = max(stop - start for start, stop in spans)
    taps = _allowed_taps(model, min(1 << (longest - 1).bit_length(), _LONGEST_TAPS))
    with one_thread():
        path = _estimate_path(model, samples, spans, taps)
    return with_signatures(model, (*others, Signature(name, path, taps, bool(ignore))))


def with_signatures(model: Model, signatures: Sequence[Signature]) -> Model:
    """A copy of `model` that listens for just these, which may come from another model of the same sensors.

    A signature is a path from a source to the sensors, so it holds whatever the background is.
    """
    fitted = tuple(replace(each, taps=_allowed_taps(model, each.taps)) for each in signatures)
    with one_thread():
        return replace(
            model, signatures=fitted, canceller=replace(model, signatures=fitted).design(model.active)
        )


def check_name(name: object) -> None:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError(
            f"the name {name!r} must be 1 to 64 of A-Z a-z 0-9 _ . -, beginning with a letter or digit"
        )


def least_margin(model: Model) -> int:
    """The samples that an example needs on each side. Signatures lengthen the filter, but not this."""
    return min(model.taps, model.recipe.taps) // 2


def _allowed_taps(model: Model, taps: int) -> int:
    """No fewer than the blind filter has, and no more than the model's delay allows."""
    lead = longest_lead(model.layout, model.flat_run_samples, model.max_delay_s)
    while taps > model.recipe.taps and signature_lead(model.recipe, taps) > lead:
        taps //= 2
    return max(model.recipe.taps, taps)
