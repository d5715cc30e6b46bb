"""Matrices of Laurent polynomials in z.

A `PolyMatrix` never changes: it owns a read-only copy of its coefficients, and every operation returns a
new one. Real coefficients stay real under every operation that allows it.
"""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from faintwatch.errors import InputError

Array = NDArray[Any]

_KEPT_TYPES = (np.float32, np.float64, np.complex64, np.complex128)
# Products with a factor this short are summed directly, which is exact for sparse factors and no slower.
_DIRECT_PRODUCT_LAGS = 8


def traces(left: Array, right: Array | None = None) -> Array:
    """The real part of the trace of each matrix in the last two axes, or of each product of two."""
    if right is None:
        return np.asarray(np.einsum("...mm->...", left).real)
    return np.asarray(np.einsum("...mn,...nm->...", left, right).real)


def hermitian(matrices: Array) -> Array:
    """The conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def whole_number(name: str, value: Any, least: int | None = None) -> int:
    """`value` as an int, or an InputError that names it."""
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} is {value!r}, expected a whole number") from None
    if least is not None and number < least:
        raise InputError(f"{name} is {number}, expected at least {least}")
    return number


class PolyMatrix:
    """The matrix A(z), the sum over i of `coefficients[i]` z^-(first_lag + i).

    `coefficients` has shape (n_lags, rows, columns). Single and double precision are kept as given;
    other numbers become double.
    """

    __slots__ = ("_coefficients", "_first_lag")
    # Makes `ndarray * PolyMatrix` an error and not an array of objects.
    __array_ufunc__ = None

    def __init__(self, coefficients: ArrayLike, first_lag: int = 0) -> None:
        given = np.asarray(coefficients)
        if given.ndim != 3 or len(given) == 0:
            raise InputError(
                f"coefficients have shape {given.shape}, expected (n_lags, rows, columns) with n_lags >= 1"
            )
        if given.dtype.kind not in "biufc":
            raise InputError(f"coefficients have type {given.dtype}, expected real or complex numbers")
        double = np.complex128 if given.dtype.kind == "c" else np.float64
        self._coefficients: Array = given.astype(given.dtype if given.dtype in _KEPT_TYPES else double, "C")
        self._coefficients.flags.writeable = False
        self._first_lag = whole_number("first_lag", first_lag)

    @classmethod
    def identity(cls, size: int) -> "PolyMatrix":
        return cls(np.eye(size)[np.newaxis])

    @classmethod
    def from_bins(cls, bins: ArrayLike, first_lag: int | None = None, *, real: bool = False) -> "PolyMatrix":
        """The matrix of K lags whose values at z = exp(2 pi j k / K) are `bins`, (K, rows, columns).

        Its lags start at `first_lag`, by default -(K // 2). `real` drops the coefficients' imaginary part.
        """
        values = np.asarray(bins)
        if values.ndim != 3 or len(values) == 0:
            raise InputError(f"bins have shape {values.shape}, expected (n_bins, rows, columns)")
        first_lag = -(len(values) // 2) if first_lag is None else whole_number("first_lag", first_lag)
        coefficients = fft.ifft(values, axis=0)
        return cls(np.roll(coefficients.real if real else coefficients, -first_lag, axis=0), first_lag)

    @property
    def coefficients(self) -> Array:
        return self._coefficients

    @property
    def first_lag(self) -> int:
        return self._first_lag

    @property
    def last_lag(self) -> int:
        return self._first_lag + self.n_lags - 1

    @property
    def n_lags(self) -> int:
        return len(self._coefficients)

    @property
    def lags(self) -> NDArray[np.int64]:
        return np.arange(self.first_lag, self.last_lag + 1)

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return self._coefficients.shape[1], self._coefficients.shape[2]

    @property
    def is_complex(self) -> bool:
        return self._coefficients.dtype.kind == "c"

    def norm(self) -> float:
        """The root of the summed squared magnitudes of all coefficients."""
        return float(np.sqrt(self._lag_energies().sum()))

    def parahermitian(self) -> "PolyMatrix":
        """A^P(z) = A^H(1 / z*): transposed, conjugated and reversed in time."""
        return PolyMatrix(hermitian(self._coefficients[::-1]), -self.last_lag)

    def delay(self, lags: int) -> "PolyMatrix":
        """A(z) z^-lags."""
        return PolyMatrix(self._coefficients, self._first_lag + lags)

    def evaluate(self, omega: ArrayLike) -> Array:
        """A(exp(j omega)), with shape omega.shape + (rows, columns). `omega` is in radians per sample."""
        phasors = np.exp(-1j * np.multiply.outer(np.asarray(omega, dtype=float), self.lags))
        return np.tensordot(phasors, self._coefficients, axes=1)

    def to_bins(self, n_bins: int) -> Array:
        """A at z = exp(2 pi j k / n_bins), as (n_bins, rows, columns). Exact also for n_bins < n_lags."""
        n_bins = whole_number("n_bins", n_bins, 1)
        folded = np.zeros((n_bins, *self.shape), self._coefficients.dtype)
        for start in range(0, self.n_lags, n_bins):
            part = slice(start, start + n_bins)
            folded[self.lags[part] % n_bins] += self._coefficients[part]
        return np.asarray(fft.fft(folded, axis=0, overwrite_x=True))

    def truncate(self, first_lag: int, last_lag: int) -> "PolyMatrix":
        """Exactly the lags from `first_lag` to `last_lag` inclusive, with zeros where A has none."""
        whole_number("last_lag", last_lag, whole_number("first_lag", first_lag))
        kept = np.zeros((last_lag - first_lag + 1, *self.shape), self._coefficients.dtype)
        low, high = max(first_lag, self.first_lag), min(last_lag, self.last_lag) + 1
        if low < high:
            shared = self._coefficients[low - self.first_lag : high - self.first_lag]
            kept[low - first_lag : high - first_lag] = shared
        return PolyMatrix(kept, first_lag)

    def trim(self, tolerance: float = 0.0) -> "PolyMatrix":
        """Drop outer lags, so that the norm of what is dropped is at most `tolerance` times the whole.

        Each end may lose half of that energy, so a parahermitian matrix stays parahermitian.
        """
        if not 0 <= tolerance < 1:
            raise InputError(f"tolerance is {tolerance}, expected at least 0 and under 1")
        energies = self._lag_energies()
        if not energies.any():
            return self.truncate(0, 0)
        allowed = tolerance**2 * energies.sum() / 2
        head = int(np.count_nonzero(np.cumsum(energies) <= allowed))
        tail = int(np.count_nonzero(np.cumsum(energies[::-1]) <= allowed))
        return self.truncate(self.first_lag + head, self.last_lag - tail)

    def block_toeplitz(self, n_blocks: int, n_block_columns: int | None = None) -> Array:
        """The constant matrix whose block (i, k) is A[k - i]; square in blocks unless told otherwise.

        For a space-time covariance it is the covariance of the stack x[n], x[n - 1], ... of `n_blocks`
        snapshots. For a causal filter, with `n_blocks + last_lag` block columns, it maps a stack of
        inputs to a stack of outputs.
        """
        down = whole_number("n_blocks", n_blocks, 1)
        across = down if n_block_columns is None else whole_number("n_block_columns", n_block_columns, 1)
        coefficients = self.truncate(1 - down, across - 1).coefficients
        blocks = coefficients[np.arange(across) - np.arange(down)[:, np.newaxis] + down - 1]
        return np.reshape(blocks.swapaxes(1, 2), (down * self.shape[0], across * self.shape[1]))

    def __getitem__(self, key: tuple[Any, Any]) -> "PolyMatrix":
        """The submatrix [rows, columns]. Each is an index, a slice or a list; the result stays a matrix."""
        if not (isinstance(key, tuple) and len(key) == 2):
            raise TypeError("index a PolyMatrix with [rows, columns]; its lags are in .coefficients")
        rows, columns = (np.atleast_1d(np.arange(n)[k]) for n, k in zip(self.shape, key, strict=True))
        return PolyMatrix(self._coefficients[:, rows[:, np.newaxis], columns], self._first_lag)

    def __matmul__(self, other: "PolyMatrix") -> "PolyMatrix":
        if not isinstance(other, PolyMatrix):
            return NotImplemented
        if self.shape[1] != other.shape[0]:
            raise InputError(f"cannot multiply matrices of shapes {self.shape} and {other.shape}")
        return PolyMatrix(_convolve(self.coefficients, other.coefficients), self.first_lag + other.first_lag)

    def __add__(self, other: "PolyMatrix") -> "PolyMatrix":
        if not isinstance(other, PolyMatrix):
            return NotImplemented
        if self.shape != other.shape:
            raise InputError(f"cannot add matrices of shapes {self.shape} and {other.shape}")
        span = min(self.first_lag, other.first_lag), max(self.last_lag, other.last_lag)
        return PolyMatrix(self.truncate(*span).coefficients + other.truncate(*span).coefficients, span[0])

    def __sub__(self, other: "PolyMatrix") -> "PolyMatrix":
        return self + -other if isinstance(other, PolyMatrix) else NotImplemented

    def __neg__(self) -> "PolyMatrix":
        return self * -1

    def __mul__(self, factor: complex) -> "PolyMatrix":
        """Scale by a number. The matrix product is `@`."""
        if not np.isscalar(factor):
            return NotImplemented
        return PolyMatrix(self._coefficients * np.asarray(factor).item(), self._first_lag)

    __rmul__ = __mul__

    def __reduce__(self) -> tuple[type["PolyMatrix"], tuple[Array, int]]:
        # Through the constructor, because an unpickled array would be writeable.
        return PolyMatrix, (self._coefficients, self._first_lag)

    def __repr__(self) -> str:
        rows, columns = self.shape
        lags = f"lags {self.first_lag} to {self.last_lag}"
        return f"<PolyMatrix {rows} x {columns}, {lags}, {self._coefficients.dtype}>"

    def _lag_energies(self) -> NDArray[np.float64]:
        return np.asarray(np.square(np.abs(self._coefficients), dtype=float).sum(axis=(1, 2)))


def _convolve(left: Array, right: Array) -> Array:
    n_lags = len(left) + len(right) - 1
    dtype = np.result_type(left, right)
    if min(len(left), len(right)) > _DIRECT_PRODUCT_LAGS:
        forward, back = (fft.fft, fft.ifft) if dtype.kind == "c" else (fft.rfft, fft.irfft)
        size = fft.next_fast_len(n_lags, real=True)
        bins = [forward(factor.astype(dtype, copy=False), size, axis=0) for factor in (left, right)]
        return np.asarray(back(bins[0] @ bins[1], size, axis=0)[:n_lags])
    product = np.zeros((n_lags, left.shape[1], right.shape[2]), dtype)
    if len(left) <= len(right):
        for lag, coefficient in enumerate(left):
            product[lag : lag + len(right)] += coefficient @ right
    else:
        for lag, coefficient in enumerate(right):
            product[lag : lag + len(left)] += left @ coefficient
    return product
