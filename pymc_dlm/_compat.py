"""Whatever differs between PyMC 5.28 and 6, PyTensor 2 and 3, or ArviZ 0.x and 1.x."""

from typing import TYPE_CHECKING, Any, TypeAlias

import arviz as az
import pytensor
import xarray as xr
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

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


class ChainHooks:
    """Routes the hook that hands each chain its generator, under either name, to `start_chain`."""

    def start_chain(self, rng: Any) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.start_chain(rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.start_chain(rng)


def _groups(idata: Any) -> list[str]:
    if isinstance(idata, xr.DataTree):
        return list(idata.children)
    return list(idata.groups()) if not _ARVIZ_1 and isinstance(idata, az.InferenceData) else []


def group_of(idata: Any, group: str) -> xr.Dataset | None:
    """A group of an InferenceData or a DataTree, or None if `idata` has no such thing."""
    if group not in _groups(idata):
        return None
    return idata[group].to_dataset() if isinstance(idata, xr.DataTree) else idata[group]


def with_group(idata: Any, group: str, dataset: xr.Dataset) -> Any:
    """A shallow copy of a fit, of a posterior Dataset or of None, with one group set."""
    groups: dict[str, Any] = {name: group_of(idata, name) for name in _groups(idata)}
    attrs = dict(idata.attrs) if groups else {}
    groups |= {"posterior": idata} if isinstance(idata, xr.Dataset) else {}
    groups = {name: data.copy() for name, data in (groups | {group: dataset}).items()}
    if _ARVIZ_1 or isinstance(idata, xr.DataTree):
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    return az.InferenceData(attrs=attrs, **groups)
