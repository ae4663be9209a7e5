"""Linear algebra that several parts of the design share."""

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotri

from sfr_ros.util.errors import SfrError

#: Up to this many columns are solved one by one, which spares BLAS from repacking the factor.
_FEW = 3


def cholesky(matrix: np.ndarray, noise: float) -> np.ndarray:
    """Return lower L with L Lᵀ = matrix + noise·I, in the memory of the symmetric ``matrix``."""
    matrix.flat[:: len(matrix) + 1] += noise
    try:
        # The transpose is the same matrix in LAPACK's order, which spares a copy.
        return scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise SfrError("The covariance is singular at this noise level. Lower snr_db.") from None


def solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return (L Lᵀ)⁻¹ ``right`` for the lower factor L."""
    if right.shape[1] <= _FEW:
        halves = [dtrsv(factor, column, lower=1) for column in right.T]
        return np.column_stack([dtrsv(factor, half, lower=1, trans=1) for half in halves])
    return scipy.linalg.cho_solve((factor, True), right, check_finite=False)


def invert(factor: np.ndarray) -> np.ndarray:
    """Return (L Lᵀ)⁻¹ for the lower factor L."""
    lower = dpotri(factor, lower=1)[0]
    return np.ascontiguousarray(lower + np.tril(lower, -1).T)


def column_basis(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Return few orthonormal columns U such that U Uᵀ ``matrix`` is nearly ``matrix``.

    The Frobenius norm of the difference is at most ``tolerance`` of the matrix's own. The Gram
    matrix is taken on the shorter side, so it is never larger than the matrix.
    """
    wide = matrix.shape[0] <= matrix.shape[1]
    energy, vectors = np.linalg.eigh(matrix @ matrix.T if wide else matrix.T @ matrix)
    keep = np.cumsum(energy) > tolerance**2 * energy.sum()
    keep[-1] = True
    return vectors[:, keep] if wide else np.linalg.qr(matrix @ vectors[:, keep])[0]
