"""Whatever differs between PyMC 5.28 and 6, PyTensor 2 and 3, or ArviZ 0.x and 1.x."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import arviz as az
import numpy as np
import pytensor
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3
_ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1

# What `pm.sample` returns.
if TYPE_CHECKING or not _ARVIZ_1:
    from arviz import InferenceData
else:
    InferenceData = xr.DataTree
# What a function after the fit takes: that, its posterior group, or None if nothing is unknown.
FitLike: TypeAlias = InferenceData | xr.DataTree | xr.Dataset | None


class DifferentiableOp(Op):
    """An Op whose subclasses define `pullback`, the name that PyTensor 3 gave to `L_op`."""

    if not _PYTENSOR_3:

        def L_op(
            self,
            inputs: Sequence[Variable],
            outputs: Sequence[Variable],
            cotangents: Sequence[Variable],
        ) -> list[Variable]:
            return self.pullback(inputs, outputs, cotangents)


class ChainHooks:
    """For a step method: PyMC hands each chain its generator through `start_chain`.

    PyMC's own hook is `set_rng` or `setup_chain`, depending on its version.
    """

    def start_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.start_chain(rng)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.start_chain(rng)


def _groups(idata: object) -> dict[str, xr.DataTree | xr.Dataset]:
    """The groups of a DataTree or of an InferenceData, by name. Anything else has none."""
    if isinstance(idata, xr.DataTree):
        return dict(idata.children)
    if not _ARVIZ_1 and isinstance(idata, az.InferenceData):
        return {name: idata[name] for name in idata.groups()}
    return {}


def _as_dataset(group: xr.DataTree | xr.Dataset) -> xr.Dataset:
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def group_of(idata: object, group: str) -> xr.Dataset | None:
    """A group of an InferenceData or a DataTree, or None if `idata` has no such thing."""
    groups = _groups(idata)
    return _as_dataset(groups[group]) if group in groups else None


def with_group(idata: FitLike, group: str, dataset: xr.Dataset) -> InferenceData:
    """A shallow copy of a fit, of a posterior Dataset or of None, with one group set."""
    groups = {name: _as_dataset(data) for name, data in _groups(idata).items()}
    attrs = dict(idata.attrs) if idata is not None and groups else {}
    if isinstance(idata, xr.Dataset):
        groups["posterior"] = idata
    groups[group] = dataset
    copies = {name: data.copy() for name, data in groups.items()}
    if _ARVIZ_1 or isinstance(idata, xr.DataTree):
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **copies})
    return az.InferenceData(attrs=attrs, **copies)
