"""Names of variables that netCDF can store, and that still answer to the user's own."""

import re
from collections.abc import Mapping

import xarray as xr


def storable_name(name: str) -> str:
    """The name, changed as far as netCDF requires.

    A slash would start a group. Control characters are not allowed, nor a space at the end, nor
    punctuation at the start.
    """
    name = name.replace("/", "|")
    name = re.sub(r"[\x00-\x1f\x7f]", " ", name).rstrip(" ")
    return name if re.match(r"\w|[^\x00-\x7f]", name) else f"_{name}"


class RenamedDataset(xr.Dataset):
    """Finds a variable by the user's name as well as by its stored one."""

    __slots__ = ()

    def _stored(self, key: object) -> object:
        if isinstance(key, list):
            return [self._stored(x) for x in key]
        if not isinstance(key, str) or key in self.variables:
            return key
        return storable_name(key) if storable_name(key) in self.variables else key

    def __getitem__(self, key: object) -> xr.DataArray | xr.Dataset:  # type: ignore[override]
        return super().__getitem__(self._stored(key))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._stored(key))


def storable_dataset(variables: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """A dataset that netCDF can store. If any name must change, `long_name` keeps the user's."""
    if all(storable_name(name) == name for name in variables):
        return xr.Dataset(variables)
    return RenamedDataset(
        {storable_name(name): x.assign_attrs(long_name=name) for name, x in variables.items()}
    )
