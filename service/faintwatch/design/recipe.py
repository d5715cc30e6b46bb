"""The choices that, with a covariance, fix a filter."""

from dataclasses import dataclass
from typing import Literal

from faintwatch.design.background import Estimator
from faintwatch.polymat.matrix import PolyMatrix

Subspace = Literal["procrustes", "analytic", "smd"]


@dataclass(frozen=True)
class Recipe:
    estimator: Estimator
    order: int
    """The covariance's longest lag that is used."""
    taps: int
    lead_samples: int
    """How far the filter looks ahead of its output."""
    sources: int
    """L: how many of the strongest directions are dropped in each bin."""
    loading: float = 0.0
    """Diagonal loading, as a multiple of each bin's weakest eigenvalues."""
    subspace: Subspace = "procrustes"
    causal: bool = False
    """Whiten by linear prediction, with L = 0: slightly less sensitive, but with almost no delay."""
    separate: bool = False
    """Whiten each channel alone, which cancels nothing but needs few samples however many channels there
    are."""


@dataclass(frozen=True)
class Signature:
    """A learned kind of event, whose covariance is R1(z) = path(z) path^P(z) in the input's units."""

    name: str
    path: PolyMatrix
    """M x 1. Its scale is that of an event at the limit of detection."""
    taps: int
    """The length of the filter that listens for it."""
    ignore: bool = False
    """Whether events of this kind raise no alarm."""
