"""Names of variables that netCDF can store, and that still answer to the user's own."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr


def storable_name(name: str) -> str:
    """A slash would start a group. netCDF also has rules for a name's first and last character."""
    name = re.sub(r"[\x00-\x1f\x7f]", " ", name.replace("/", "|")).rstrip(" ")
    return name if re.match(r"\w|[^\x00-\x7f]", name) else f"_{name}"


class RenamedDataset(xr.Dataset):
    """Finds a variable by the user's name as well as by its stored one."""

    __slots__ = ()

    def _stored(self, key: Any) -> Any:
        if isinstance(key, list):
            return [self._stored(x) for x in key]
        if not isinstance(key, str) or key in self.variables:
            return key
        return storable_name(key) if storable_name(key) in self.variables else key

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._stored(key))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._stored(key))


def storable_dataset(variables: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """A variable whose name has to change keeps the user's as its `long_name`."""
    if all(storable_name(name) == name for name in variables):
        return xr.Dataset(variables)
    return RenamedDataset(
        {storable_name(name): x.assign_attrs(long_name=name) for name, x in variables.items()}
    )
