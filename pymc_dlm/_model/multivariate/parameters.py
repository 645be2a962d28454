"""What `DynamicFactor` and `VAR` share: arguments that replace priors, and the prior of W."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import covariance, fix_last, shape_of, tensor
from ..own_variables import OwnVariables
from ..tables.coordinates import single_level, storable
from ..wishart import InverseWishart, LogCholesky

NO_PATH = (
    "The data would be an exact function of the path, and so have no density given it. Call "
    "sample_states after the fit."
)


def refuse_options(title: str, options: Mapping[str, object]) -> None:
    """Refuse the arguments that are left over, such as those that only `DLM` takes."""
    if "states" in options:
        raise TypeError(f"{title} takes no argument 'states'. {NO_PATH}")
    if options:
        raise TypeError(f"{title} takes no argument {next(iter(options))!r}.")


def _in_order(value: object, argument: str, axes: list[pd.Index]) -> object:
    """A table or a dict with its labels in the order of the axes that it has."""
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if isinstance(value, xr.DataArray) and value.ndim in (1, 2):
        value = value.to_pandas()
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    table: pd.Series | pd.DataFrame = value
    if table.ndim < len(axes):
        axes = [labels for labels in axes if len(labels) > 1]
    for axis, (given, labels) in enumerate(zip(table.axes, axes, strict=False)):
        found = storable(single_level(given))
        wanted = storable(labels)
        if len(found) == len(wanted) and set(found) == set(wanted):
            table = table.take(found.get_indexer(wanted), axis=axis)
        elif len(wanted) > 1 and not (_is_numbered(found) or _is_numbered(wanted)):
            raise ValueError(f"{argument} has the labels {list(found)}, but needs {list(wanted)}.")
    return table


def _is_numbered(labels: pd.Index) -> bool:
    """Whether labels only count positions."""
    return labels.equals(pd.RangeIndex(len(labels)))


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def given_array(value: TensorLike, argument: str, own: OwnVariables, *axes: str) -> ArrayOrTensor:
    """An argument that has these axes, or lacks those of length 1. A scalar fills a vector."""
    labels = [own.axes[axis] for axis in axes]
    shape = tuple(map(len, labels))
    array = tensor(_in_order(value, argument, labels), argument)
    found = shape_of(array)
    if found == shape:
        return fix_last(array, shape)
    # For a matrix, a scalar other than 0 could mean its diagonal or all its entries.
    is_zero = isinstance(array, np.ndarray) and not array.any()
    if not found and (is_zero or len(_without_ones(shape)) <= 1):
        return array * np.ones(shape)
    if _without_ones(found) != _without_ones(shape):
        raise ValueError(f"{argument} has shape {found}, but needs {shape}: ({', '.join(axes)}).")
    return array.reshape(shape)


def given_covariance(value: TensorLike, own: OwnVariables, axis: str) -> ArrayOrTensor:
    """The argument W, as a matrix."""
    labels = own.axes[axis]
    W = covariance(tensor(_in_order(value, "W", [labels, labels]), "W"), len(labels), "W")
    if W.ndim > 2:
        raise ValueError(f"W has shape {shape_of(W)}, but needs {(len(labels), len(labels))}.")
    return W


def covariance_prior(own: OwnVariables, nu: float, scales: Array, axis: str) -> ArrayOrTensor:
    """W, (k, k), with an inverse Wishart prior whose scale has this diagonal."""
    k = len(scales)
    own.axes[f"other_{axis}"] = own.axes[axis]
    axes = (axis, f"other_{axis}")
    if k == 1:
        # It is the same distribution, and quicker to trace.
        return own.prior("W", pm.InverseGamma.dist(nu / 2, scales[:, None] / 2), *axes)
    W = InverseWishart.dist(nu, np.diag(scales))
    return own.prior("W", W, *axes, transform=LogCholesky(k))
