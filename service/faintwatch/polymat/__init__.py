"""Polynomial matrices, space-time covariances and their eigenvalue decompositions."""

from faintwatch.polymat.analytic import analytic_evd
from faintwatch.polymat.covariance import space_time_covariance
from faintwatch.polymat.decomposition import ConvergenceWarning
from faintwatch.polymat.matrix import PolyMatrix
from faintwatch.polymat.sequential import smd
from faintwatch.polymat.subspace import noise_subspace

__all__ = [
    "ConvergenceWarning",
    "PolyMatrix",
    "analytic_evd",
    "noise_subspace",
    "smd",
    "space_time_covariance",
]
