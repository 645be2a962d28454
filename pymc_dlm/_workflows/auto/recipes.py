"""The numbered recipes of `auto_model`, and how a fit says which of them made it.

A fit holds draws but no model. So it is read by building the model again, which must be done by
the fit's own recipe. The first recipe left no mark. A later one leaves two, since users keep parts
of a fit: its number as the constant `recipe`, and a variable such as `recipe_2` in the posterior.
"""

import numbers
import re
from dataclasses import dataclass, replace
from functools import partial

import pymc as pm

from ..._compat import FitLike, group_of
from ..._graph.tracer import Examples, is_fixed
from ..._posterior.draws import posterior_of
from ..inputs import TableLike, one_series
from . import design
from .seasons import PeriodsLike
from .version1 import model as version1

_RECIPES = {1: version1.build, 2: design.build}
NEWEST = max(_RECIPES)


def read_version(version: int | None) -> int:
    """Check the argument `version`, whose default is the newest recipe."""
    if version is None:
        return NEWEST
    is_whole = isinstance(version, numbers.Integral) and not isinstance(version, bool)
    if not is_whole or version not in _RECIPES:
        raise ValueError(f"version must be one of {list(_RECIPES)}; got {version!r}.")
    return int(version)


def _mark(model: pm.Model, version: int) -> None:
    """Add the two variables by which a fit will show its recipe."""
    with model:
        pm.Data("recipe", version)
        # Only its name matters. It copies a parameter, because ArviZ warns of a constant.
        pm.Deterministic(f"recipe_{version}", model.free_RVs[0].copy())


def _marked_version(idata: FitLike) -> int | None:
    """The recipe that a fit is marked with, or None if it has no mark."""
    for name in posterior_of(idata) or ():
        match = re.fullmatch(r"recipe_(\d+)", str(name))
        if match:
            return int(match[1])
    constants = group_of(idata, "constant_data")
    if constants is not None and "recipe" in constants:
        return int(constants["recipe"].item())
    return None


def _with_same_fixings(rebuilt: pm.Model, model: pm.Model) -> pm.Model:
    """Repeat on `rebuilt` what `pm.do` has fixed in the user's model."""
    fixings = {}
    for variable in rebuilt.free_RVs:
        users_variable = model.named_vars.get(variable.name)
        if users_variable is None or users_variable in model.free_RVs:
            continue
        if not is_fixed(users_variable):
            raise ValueError(
                f"The fit is from another recipe of auto_model, and this model has replaced "
                f"{variable.name!r}. Pass the fit's version= to auto_model before you change it."
            )
        fixings[variable.name] = Examples()(users_variable)
    return pm.do(rebuilt, fixings) if fixings else rebuilt


def _has_draws_for(idata: FitLike, model: pm.Model) -> bool:
    names = set(posterior_of(idata) or ())
    return all(variable.name in names for variable in model.free_RVs)


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `auto_model`, kept so that another recipe can be built from them."""

    y: TableLike
    X: TableLike | None
    period: PeriodsLike
    irregular: bool

    def build(self, version: int) -> tuple[pm.Model, str]:
        """The model by one recipe, and a line on what was chosen."""
        recipe = _RECIPES[version]
        model, description = recipe(self.y, self.X, self.period, irregular=self.irregular)
        if version > 1:
            _mark(model, version)
        # With a family, the DLM is the signal beneath y.
        op = model.named_vars.get("y_signal", model["y"]).owner.op
        model_of_fit = partial(self._model_of_fit, version)
        op.labels = replace(op.labels, model_of_fit=model_of_fit, data_name=self._data_name())
        return model, description

    def _data_name(self) -> str | None:
        """The series' own name, if it has one in words."""
        name = one_series(self.y).name
        return name if isinstance(name, str) else None

    def _model_of_fit(self, built_version: int, idata: FitLike, model: pm.Model) -> pm.Model:
        """The model that made a fit, given one that was built by the recipe `built_version`."""
        marked = _marked_version(idata)
        version = marked or 1
        if version == built_version:
            return model
        if version > NEWEST:
            raise ValueError(
                f"The fit is from recipe {version} of auto_model, and this release knows only "
                f"those up to {NEWEST}. Upgrade pymc-dlm."
            )
        rebuilt, _ = self.build(version)
        rebuilt = _with_same_fixings(rebuilt, model)
        # A fit without a mark that lacks the first recipe's variables has only lost its mark.
        if marked is None and not _has_draws_for(idata, rebuilt):
            return model
        return rebuilt
