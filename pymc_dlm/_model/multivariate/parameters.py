"""What `DynamicFactor` and `VAR` share: arguments that replace priors, and the prior of W."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm

from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import covariance, fix_last, shape_of, tensor
from ..own_variables import OwnVariables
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
    """A pandas object or a dict with its labels in the order of the last axes."""
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if not isinstance(value, pd.Series | pd.DataFrame) or value.ndim > len(axes):
        return value
    for axis, labels in enumerate(axes[-value.ndim :]):
        given = value.axes[axis]
        if len(given) == len(labels) and set(given) == set(labels):
            value = value.take(given.get_indexer(labels), axis=axis)
        elif not (isinstance(given, pd.RangeIndex) or isinstance(labels, pd.RangeIndex)):
            raise ValueError(f"{argument} has the labels {list(given)}, but needs {list(labels)}.")
    return value


def given_array(value: TensorLike, argument: str, own: OwnVariables, *axes: str) -> ArrayOrTensor:
    """An argument that has these axes. It may be a scalar, or lack those of length 1."""
    labels = [own.axes[axis] for axis in axes]
    shape = tuple(map(len, labels))
    array = tensor(_in_order(value, argument, labels), argument)
    found = shape_of(array)
    if found == shape:
        return fix_last(array, shape)
    if not found:
        return array * np.ones(shape)
    if [n for n in found if n != 1] != [n for n in shape if n != 1]:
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
