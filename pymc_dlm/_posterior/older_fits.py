"""Fits whose stored path has the states of an earlier release.

`Holidays` now has one state for each holiday. It used to have one for each label of the holidays
package, which labels a holiday's estimated and substituted days apart.
"""

import xarray as xr

from .._model.components.countries import holiday_of
from .._model.tables.labels import Labels


def _surplus_states(posterior: xr.Dataset | None, labels: Labels) -> int:
    """How many more states the fit has than the model, if they are such labels."""
    stored = () if posterior is None else posterior.indexes.get(labels.state_dim, ())
    if {holiday_of(str(label)) for label in stored} != set(labels.states):
        return 0
    return len(stored) - len(labels.states)


def has_outdated_path(posterior: xr.Dataset | None, labels: Labels, *, is_needed: bool) -> bool:
    """Whether the stored path no longer suits the model. That is an error if it `is_needed`."""
    surplus = _surplus_states(posterior, labels)
    if surplus and is_needed:
        raise ValueError(
            f"The fit's path {labels.path!r} has a state for each label of the holidays package, "
            "but the model has one for each holiday. Sample again, or keep the fit's states "
            f"by giving Holidays a vector W, with {surplus} more entries than it has effects now."
        )
    return surplus != 0
