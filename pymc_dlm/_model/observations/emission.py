"""A family together with one DLM's data: its arguments checked, and its variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from ..._graph.tracer import Examples, is_constant, is_fixed, is_open, is_random
from ..._kernels.runtime.jit import Array
from ..arguments import fits_into, shape_of, tensor
from ..tables.alignment import rows_at
from .families import Family, FromFunction
from .float_draws import may_overflow
from .recorded import NO_ANCHOR, DataCheck, RecordedRV
from .search import SignalSearch

Indexes = tuple[pd.Index | None, ...]


def as_family(family: Any) -> Family:
    if isinstance(family, Family):
        return family
    if isinstance(family, type) or not callable(family):
        raise TypeError(
            "family must be one of pymc_dlm.families with its brackets, as in Poisson(), or a "
            f"function from the signal to a PyMC distribution; got {family!r}."
        )
    return FromFunction(family)


def _laid_out(value: Any, argument: str, indexes: Indexes, is_vector: bool) -> Any:
    """A pandas object's numbers, laid out like the data."""
    if hasattr(value, "to_pandas") and 0 < value.ndim <= 2:
        value = value.to_pandas().T if is_vector else value.to_pandas()
    if not isinstance(value, pd.Series | pd.DataFrame) or not indexes:
        return value
    *rest, times = indexes if is_vector else (*indexes[:-2], indexes[-1], indexes[-2])
    names = rest[-1] if rest else None
    if isinstance(value, pd.Series) and names is not None and set(names) == set(value.index):
        return value[names].to_numpy()[:, None] if is_vector else value[names].to_numpy()
    if times is not None:
        value = rows_at(value, times, argument)
    if isinstance(value, pd.DataFrame) and value.shape[1] > 1 and names is not None:
        if missing := [name for name in names if name not in value.columns]:
            raise ValueError(f"{argument} lacks the columns {missing}.")
        value = value[names]
    value = pd.DataFrame(value)
    return value if not is_vector else value.T if value.shape[1] > 1 else value.iloc[:, 0]


def _domain(family: Family, name: str) -> tuple[str, Callable[[Any], Any]]:
    """The values that an argument may have: in words, and as a test of arrays or tensors."""
    if name in family._whole:
        return "a whole number", lambda x: (x >= 0) & (x % 1 <= 0)
    if name == family._size:
        return "at least 0", lambda x: x >= 0
    if name in family._positive:
        return "above 0", lambda x: x > 0
    return "finite", lambda x: abs(x) < np.inf


@dataclass(frozen=True, eq=False)
class Emission:
    """`arguments` broadcast against data whose time axis is the last if they are flat."""

    family: Family
    arguments: dict[str, Any]
    is_vector: bool

    @classmethod
    def read(cls, family: Any, y: Array, indexes: Indexes, is_vector: bool) -> "Emission":
        """For data y, which are NaN if there are none."""
        found = cls(family := as_family(family), {}, is_vector)
        for name, value in family._arguments.items():
            found = found.given(name, _laid_out(value, name, indexes, is_vector), name, y)
        return found

    @property
    def axis(self) -> int:
        return -1 if self.is_vector else -2

    def given(self, name: str, value: Any, argument: str, y: Array) -> "Emission":
        """With one argument set. A size may be missing where the data are."""
        is_size = name == self.family._size
        has_gaps = is_size and not np.isnan(y).all()
        value = self._broadcastable(tensor(value, argument, gaps=has_gaps), argument, y.shape)
        if is_fixed(value):
            numbers = Examples()(value)
            if has_gaps:
                numbers = np.where(np.isnan(y) & np.isnan(numbers), 0.0, numbers)
            wanted, is_valid = _domain(self.family, name)
            if not (valid := np.asarray(is_valid(numbers))).all():
                raise ValueError(
                    f"{argument} must be {wanted}, but has {numbers[~valid][0]} at position "
                    f"{np.argwhere(~valid)[0].tolist()}."
                )
            if is_size:
                value = (pt if isinstance(value, Variable) else np).nan_to_num(value)
            if not is_constant(value):
                check = DataCheck(ValueError, f"{argument} must be {wanted}, also after set_data.")
                value = check(value, pt.all(is_valid(value)))
        return replace(self, arguments=self.arguments | {name: value})

    def _broadcastable(self, value: Any, argument: str, shape: tuple[int, ...]) -> Any:
        """An argument that broadcasts to data of this shape."""
        own = shape_of(value)
        if self.is_vector and own == shape[:-1] and np.prod(own) > 1:
            if fits_into(own, shape):
                raise ValueError(
                    f"{argument} has shape {own}, which could be one value for each series or for "
                    "each time. Add an axis: x[:, None] for series, or x[None] for times."
                )
            value, own = value[..., None], (*own, 1)
        elif not fits_into(own, shape):
            raise ValueError(f"{argument} has shape {own}, but must broadcast to {shape}.")
        if not isinstance(value, Variable) or is_open(value):
            return value
        # PyTensor repeats only axes that are known to have length 1, and pm.Data's are not.
        pairs = zip(own, shape[len(shape) - len(own) :], strict=True)
        return pt.specify_broadcastable(value, *(i for i, (a, b) in enumerate(pairs) if a < b))

    def dist(self, x: Any, **changes: Any) -> Any:
        dist = self.family._dist(x, **self.arguments | changes)
        if (
            not (isinstance(dist, Variable) and is_random(dist))
            or dist.name
            or dist.owner.op.ndim_supp
        ):
            raise TypeError(
                "family must return a univariate distribution made by .dist(), as in "
                f"lambda x: pm.Poisson.dist(pm.math.exp(x)); got {dist!r}."
            )
        # For a placeholder, a truncated distribution's shape is known only when it runs.
        is_unknown = is_open(dist) and None in dist.type.shape and dist.ndim == x.ndim
        if not is_unknown and shape_of(dist) != shape_of(x):
            raise ValueError(
                f"family gives shape {shape_of(dist)} for a signal of shape {shape_of(x)}."
            )
        return dist

    def standalone(self, x: Any) -> Any:
        """The observations outside a model: PyMC's own distribution, unless that can overflow."""
        dist = self.dist(x)
        if not may_overflow(dist):
            return dist
        return RecordedRV.of(dist, x, forced=np.inf, first=NO_ANCHOR, is_vector=self.is_vector)

    def recorded(self, x: Any, unused: Any = None, first: Any = NO_ANCHOR) -> Any:
        """The observations, as a variable that allows gaps. They are NaN where x is `unused`.

        `first` has the time at which each series' signal is anchored.
        """
        size, forced, changes = self.arguments.get(self.family._size), np.inf, {}
        if size is not None and (isinstance(size, Variable) or not size.all()):
            # PyMC's densities have no gradient at a size of 0.
            forced = pt.switch(pt.eq(size, 0), 0.0, np.inf)
            changes[self.family._size] = pt.switch(pt.eq(size, 0), 1.0, size)
        forced = forced if unused is None else pt.switch(unused, np.nan, forced)
        dist = self.dist(x, **changes)
        return RecordedRV.of(dist, x, forced=forced, first=first, is_vector=self.is_vector)

    def response(self, x: Any) -> Any:
        return pt.broadcast_to(self.family._response(x, **self.arguments), x.shape)

    def centre(self, y: Array, name: str, times: pd.Index | None) -> Array:
        """For each series, a constant signal that suits its data. Refuses impossible data."""
        numbers = {key: Examples()(x) for key, x in self.arguments.items()}
        is_seen, axis = ~np.isnan(y), self.axis

        def mean(values: Any) -> Array:
            total = np.where(is_seen, values, 0).sum(axis, keepdims=True)
            return total / is_seen.sum(axis, keepdims=True)

        with np.errstate(all="ignore"):
            allowed = self.family._allows(y, **numbers)
            found = np.nan_to_num(self.family._centres(y, mean, **numbers), posinf=0, neginf=0)
        centre = found[0]
        if len(found) > 1:
            x = pt.tensor(shape=y.shape)
            search = SignalSearch(self.recorded(x), x, y)
            centre = search.best(found, axis)
            allowed = search.possible([centre, *found])
        self.refuse_impossible(y, allowed, name, times)
        return centre

    def refuse_impossible(
        self, y: Array, allowed: NDArray[np.bool_], name: str, times: pd.Index | None
    ) -> None:
        """Name the first value of the data that is not allowed, if there is one."""
        wrong = np.argwhere(np.moveaxis(~np.isnan(y) & ~allowed, self.axis, 0))
        if not wrong.size:
            return
        t, *others = wrong[0].tolist()
        value = np.moveaxis(y, self.axis, 0)[t, *others]
        raise ValueError(
            f"{name!r} has {value:g} at {f'time {t}' if times is None else times[t]}"
            f"{f' in series or column {others}' if others else ''}, but "
            f"{self.family._describe_support()}."
        )
