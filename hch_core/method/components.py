"""Principal components."""

import numpy as np
import scipy  # its parts load when first used, which spares a search their time

from hch_core.arrays import Matrix, Vector

# Below this share of the largest variance, a float32 product holds only rounding error.
_NOISE = 1e-7


def principal_axes(centred_rows: Matrix, count: int) -> tuple[Vector, Matrix]:
    """The `count` largest variances and their axes as columns; fewer where the rows span fewer."""
    return leading_axes((centred_rows.T @ centred_rows).astype(np.float64) / len(centred_rows), count)


def leading_axes(covariance: Matrix, count: int) -> tuple[Vector, Matrix]:
    """As `principal_axes`, from the covariance. Each axis has its largest entry positive."""
    size = len(covariance)
    wanted = (size - count, size - 1) if 4 * count < size else None
    variances, axes = scipy.linalg.eigh(covariance, subset_by_index=wanted, driver="evr" if wanted else "evd")
    kept = np.flatnonzero(variances >= _NOISE * variances[-1])[::-1][:count]
    axes = axes[:, kept]
    signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(kept))])
    return variances[kept], np.ascontiguousarray(axes * signs, dtype=np.float32)
