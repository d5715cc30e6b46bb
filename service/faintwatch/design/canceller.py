"""The running filter: projection, whitening and band limit folded into one FIR matrix.

In each bin the filter keeps the M - L weakest directions. An event from an unknown direction is equally
strong in all of them, so it stands out most in the weakest, and the likelihood ratio weights each by
that contrast. Every bin is then scaled alike, since the event's spectrum is unknown too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faintwatch.design.background import Spectrum, positive_eigen
from faintwatch.design.fir import fit_fir
from faintwatch.design.recipe import Recipe, Signature
from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian
from faintwatch.polymat.subspace import Grid, align, compact_basis
from faintwatch.statistic.layout import Layout

# A direction this many times as strong as the weakest gets half the weight of a noiseless one.
_SOFTNESS = 2.0


@dataclass(frozen=True)
class Canceller:
    """A filter, and what the covariance predicts for its output in each column of `statistic.energy`."""

    fir: PolyMatrix
    """A row for each blind output, then one for each signature. Unused channels' columns are zero."""
    level: Array
    """(n_columns,): mean power per sample."""
    variance: Array
    """(n_columns,): the variance of power over level for Gaussian noise, times the samples averaged."""
    sensor_share: Array
    """(n_bands, M): the share of the background's output that one sensor could explain."""
    signature_contrast: Array
    """(n_signatures,): a signature's response to an event from anywhere, relative to one of its own."""

    @property
    def signatures(self) -> int:
        return len(self.signature_contrast)

    @property
    def blind(self) -> PolyMatrix:
        return self.fir[: self.fir.shape[0] - self.signatures, :]


def direction_weights(values: Array, loading: float) -> Array:
    """The power gain for each eigenvalue, (n_bins, K), such that every bin's output energy varies alike."""
    # A mean of the weakest eigenvalues that, unlike the least, stays smooth where they cross.
    relative = values / values[:, :1]
    floor = (
        values[:, :1] * (1 / relative).sum(axis=1, keepdims=True) / (relative**-2).sum(axis=1, keepdims=True)
    )
    ratio = values / floor
    power = ratio / ((ratio + loading) * (ratio + loading + _SOFTNESS))
    return np.asarray(power / np.linalg.norm(power, axis=1, keepdims=True) / values)


def _aligned_rows(frames: Array, grid: Grid) -> Array:
    norms = np.linalg.norm(frames, axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    return hermitian(align(frames / norms, grid) * norms)


def _blind_rows(spectrum: Spectrum, recipe: Recipe, layout: Layout) -> PolyMatrix:
    grid = spectrum.grid(recipe.taps)
    values, vectors = spectrum.eigen(grid)
    if recipe.causal:
        target = grid.to_bins(spectrum.whitener, 0)
    else:
        kept = spectrum.outputs(recipe.sources)
        weak, basis = values[:, :kept], vectors[:, :, :kept]
        if recipe.subspace != "procrustes":
            columns = spectrum.decomposed_columns(recipe.sources, recipe.subspace)
            basis = np.linalg.qr(columns.to_bins(grid.size)[: len(values)]).Q
            weak, turn = positive_eigen(hermitian(basis) @ spectrum.bins(grid) @ basis)
            basis = basis @ turn
        target = _aligned_rows(basis * np.sqrt(direction_weights(weak, recipe.loading))[:, np.newaxis], grid)
    target = target * layout.in_band(grid.cycles)[:, np.newaxis, np.newaxis]
    return PolyMatrix(
        fit_fir(target, values, vectors, grid, -recipe.lead_samples, recipe.taps), -recipe.lead_samples
    )


def _signature_row(spectrum: Spectrum, signature: Signature, lead_samples: int, layout: Layout) -> PolyMatrix:
    """The row a(z) with a^P a = R0^-1 - (R0 + R1)^-1, which by Woodbury's identity has rank one."""
    grid = spectrum.grid(signature.taps)
    values, vectors = spectrum.eigen(grid)
    path = spectrum.balanced(signature.path).to_bins(grid.size)[: len(values)]
    steered = vectors @ (hermitian(vectors) @ path / values[:, :, np.newaxis])
    contrast = (hermitian(path) @ steered).real
    target = _aligned_rows(steered / np.sqrt(1 + contrast), grid)
    target *= layout.in_band(grid.cycles)[:, np.newaxis, np.newaxis]
    return PolyMatrix(fit_fir(target, values, vectors, grid, -lead_samples, signature.taps), -lead_samples)


def signature_lead(recipe: Recipe, taps: int) -> int:
    """A signature's filter is centred, unless the recipe's own is not, to bound the delay."""
    return (taps - 1) // 2 if recipe.lead_samples == (recipe.taps - 1) // 2 else recipe.lead_samples


def _on_input(spectrum: Spectrum, coefficients: Array, first_lag: int) -> PolyMatrix:
    single = np.complex64 if spectrum.is_complex else np.float32
    return PolyMatrix(spectrum.for_input(coefficients * spectrum.gains).astype(single), first_lag)


def design_filter(spectrum: Spectrum, recipe: Recipe, layout: Layout) -> PolyMatrix:
    """The blind rows alone."""
    rows = _blind_rows(spectrum, recipe, layout)
    return _on_input(spectrum, rows.coefficients, rows.first_lag)


def design_canceller(
    spectrum: Spectrum, recipe: Recipe, layout: Layout, signatures: Sequence[Signature] = ()
) -> Canceller:
    rows = [_blind_rows(spectrum, recipe, layout)]
    rows += [_signature_row(spectrum, s, signature_lead(recipe, s.taps), layout) for s in signatures]
    first_lag, last_lag = min(row.first_lag for row in rows), max(row.last_lag for row in rows)
    coefficients = np.concatenate([row.truncate(first_lag, last_lag).coefficients for row in rows], axis=1)

    grid = spectrum.grid(len(coefficients))
    values, vectors = spectrum.eigen(grid)
    response = grid.to_bins(coefficients, first_lag)
    kept = rows[0].shape[0]
    blind, known = response[:, :kept], response[:, kept:]
    contrast = np.zeros(len(signatures))
    for index, signature in enumerate(signatures):
        # Scaled so that an event of its own kind adds as much energy here as to the blind outputs.
        path = spectrum.balanced(signature.path).to_bins(grid.size)[: len(values)]
        scale = np.linalg.norm(blind @ path) / np.linalg.norm(known[:, index : index + 1] @ path)
        coefficients[:, kept + index] *= scale
        known[:, index] *= scale
        spread = np.linalg.norm(blind @ path, axis=(1, 2)) ** 2
        gains = np.linalg.norm(known[:, index], axis=1) ** 2 / (
            np.linalg.norm(blind, axis=(1, 2)) ** 2 + 1e-300
        )
        contrast[index] = min(1.0, spread @ gains / spread.sum())

    root = vectors * np.sqrt(values)[:, np.newaxis]
    coloured = blind @ root
    output = coloured @ hermitian(coloured)
    bands = layout.band_responses(grid.cycles) / len(values)
    known_power = np.sum(np.abs(known @ root) ** 2, axis=2)
    whole = bands[: layout.equal_bands].sum(axis=0)
    power = np.trace(output, axis1=1, axis2=2).real
    level = np.concatenate([bands @ power, whole @ known_power])
    band_variance = layout.band_variance(bands * len(values), power, np.sum(np.abs(output) ** 2, axis=(1, 2)))
    known_variance = whole @ known_power**2 / (whole @ known_power) ** 2 * (1 if layout.is_complex else 2)
    along = np.sum((blind.conj() * (output @ blind)).real, axis=1) / (
        np.sum(np.abs(blind) ** 2, axis=1) + 1e-300
    )
    return Canceller(
        fir=_on_input(spectrum, coefficients, first_lag),
        level=level,
        variance=np.concatenate([band_variance, known_variance]),
        sensor_share=spectrum.for_input(bands @ along / level[: layout.n_bands, np.newaxis]),
        signature_contrast=contrast,
    )


def design_basis(spectrum: Spectrum, recipe: Recipe) -> PolyMatrix:
    """Q_perp(z), M x (M - L): the directions that the running filter keeps, before it weights them."""
    kept = spectrum.outputs(recipe.sources)
    if kept == len(spectrum.active):
        basis = PolyMatrix.identity(kept)
    elif recipe.subspace != "procrustes":
        basis = spectrum.decomposed_columns(recipe.sources, recipe.subspace)
    else:
        grid = spectrum.grid(recipe.taps)
        basis = compact_basis(align(spectrum.eigen(grid)[1][:, :, :kept], grid), grid, recipe.taps, 2)
    return PolyMatrix(spectrum.for_input(basis.coefficients.swapaxes(1, 2)).swapaxes(1, 2), basis.first_lag)
