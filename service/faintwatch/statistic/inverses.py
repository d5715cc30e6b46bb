"""The inverses of many small covariance matrices, for which a call to LAPACK each is too slow."""

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.statistic import kernels

_KERNEL_LARGEST_SIZE = 32


def invert_positive(matrices: Array) -> Array:
    """For (..., M, M), each of which is Hermitian and positive definite. They may be overwritten."""
    size = matrices.shape[-1]
    if not kernels.compiled or matrices.dtype != np.complex128 or size > _KERNEL_LARGEST_SIZE:
        return np.asarray(np.linalg.inv(matrices))
    matrices = np.ascontiguousarray(matrices)
    kernels.compiled.invert_positive(matrices.reshape(-1, size * size), size)
    return matrices
