"""Polynomial matrices, space-time covariances and their eigenvalue decompositions."""

from faintwatch.polymat.covariance import space_time_covariance
from faintwatch.polymat.matrix import PolyMatrix

__all__ = ["PolyMatrix", "space_time_covariance"]
