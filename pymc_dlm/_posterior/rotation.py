"""One normal form for draws of factors and loadings that are known only up to a change of basis.

For an invertible M, the factors M f with the loadings Λ M⁻¹ fit the data as f and Λ do. The normal
form makes the factors uncorrelated with variance 1, which leaves a rotation. That is chosen by
orthogonal Procrustes (Schönemann, 1966), towards a reference that depends on no draw's basis.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.runtime.jit import Array

# Factors are collinear if their correlation matrix has an eigenvalue under this.
_COLLINEAR = 1e-13


class Alignment(NamedTuple):
    """The normal form of n draws, with m columns and k factors."""

    basis: Array  # (n, k, k) takes a draw's own factors to the aligned ones
    loadings: Array  # (n, m, k)
    standardised: Array  # (n, m, k) the loadings of columns that have variance 1


def _whitening(paths: Array) -> Array:
    """(n, k, k): for each path, (T, k), a map after which its sample covariance is the identity."""
    centred = paths - paths.mean(1, keepdims=True)
    covariance = centred.swapaxes(1, 2) @ centred / paths.shape[1]
    sd = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    if (sd > 0).all():
        variances, axes = np.linalg.eigh(covariance / sd[:, :, None] / sd[:, None, :])
        if variances.min() > _COLLINEAR:
            return axes.swapaxes(1, 2) / np.sqrt(variances)[:, :, None] / sd[:, None, :]
    raise ValueError(
        "In some draws the factors are constant or collinear over time, so they cannot be "
        "standardised. Fit fewer factors."
    )


def _standardised(loadings: Array, explained: Array) -> Array:
    """Loadings on white factors, scaled so that a row's squared length is its explained share."""
    length = np.linalg.norm(loadings, axis=2)
    scale = np.divide(np.sqrt(explained), length, out=np.zeros_like(length), where=length > 0)
    return loadings * scale[:, :, None]


def _principal_axes(standardised: Array) -> Array:
    """(m, k): the principal components of the mean over draws of the common part's covariance.

    The largest comes first, and each has loadings with a positive sum.
    """
    n, _, k = standardised.shape
    covariance = np.tensordot(standardised, standardised, ([0, 2], [0, 2])) / n
    variances, axes = np.linalg.eigh(covariance)
    reference = (axes * np.sqrt(variances.clip(min=0)))[:, ::-1][:, :k]
    return np.where(reference.sum(0) < 0, -reference, reference)


def align(paths: Array, loadings: Array, explained: Array) -> Alignment:
    """Align draws of the factors, (n, T, k), and of their loadings, (n, m, k).

    `explained`, (n, m), is the share of each column's variance that is common. Through it the
    columns count alike, whatever their units.
    """
    whitening = _whitening(paths)
    on_white = loadings @ np.linalg.inv(whitening)
    standardised = _standardised(on_white, explained)
    left, _, right = np.linalg.svd(standardised.swapaxes(1, 2) @ _principal_axes(standardised))
    rotation = left @ right
    return Alignment(
        basis=rotation.swapaxes(1, 2) @ whitening,
        loadings=on_white @ rotation,
        standardised=standardised @ rotation,
    )
