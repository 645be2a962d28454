"""A family bound to one DLM's data: its arguments checked, and the variables that it makes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from ...._graph.tracer import Examples, is_constant, is_fixed, is_open, is_random
from ...._kernels.runtime.jit import Array
from ...._types import ArrayOrTensor, Mask
from ...arguments import fits_into, shape_of, tensor
from ...tables.alignment import rows_at
from ..messages import describe_first
from .float_draws import may_overflow
from .named import Family, as_family
from .search import SignalSearch
from .variable import NO_ANCHOR, NOT_FORCED, DataCheck, FamilyRV

# The labels of each of the data's axes, where it has any.
Indexes = tuple[pd.Index | None, ...]


def _times_and_names(
    indexes: Indexes, *, is_vector: bool
) -> tuple[pd.Index | None, pd.Index | None]:
    """The labels of the data's times, and of their columns or else of their series."""
    if not is_vector:
        return indexes[-2], indexes[-1]
    names = indexes[-2] if len(indexes) > 1 else None
    return indexes[-1], names


def _laid_out(value: object, argument: str, indexes: Indexes, *, is_vector: bool) -> object:
    """A labelled argument, matched to the data by its labels and with its axes in their order."""
    if hasattr(value, "to_pandas") and getattr(value, "ndim", 0) in (1, 2):
        value = value.to_pandas().T if is_vector else value.to_pandas()
    if not isinstance(value, pd.Series | pd.DataFrame) or not indexes:
        return value
    times, names = _times_and_names(indexes, is_vector=is_vector)
    if isinstance(value, pd.Series) and names is not None and set(names) == set(value.index):
        one_for_each = value[names].to_numpy()
        return one_for_each[:, None] if is_vector else one_for_each
    table = pd.DataFrame(value if times is None else rows_at(value, times, argument))
    if table.shape[1] > 1 and names is not None:
        missing = [name for name in names if name not in table.columns]
        if missing:
            raise ValueError(f"{argument} lacks the columns {missing}.")
        table = table[names]
    if not is_vector:
        return table
    return table.T if table.shape[1] > 1 else table.iloc[:, 0]


class _Domain(NamedTuple):
    """The values that an argument may have."""

    words: str
    contains: Callable[[ArrayOrTensor], Mask | TensorVariable]


def _domain(family: Family, name: str) -> _Domain:
    if name in family._whole:
        return _Domain("a whole number", lambda x: (x >= 0) & (x % 1 <= 0))
    if name == family._size:
        return _Domain("at least 0", lambda x: x >= 0)
    if name in family._positive:
        return _Domain("above 0", lambda x: x > 0)
    return _Domain("finite", lambda x: abs(x) < np.inf)


def _check_domain(numbers: Array, domain: _Domain, argument: str) -> None:
    is_wrong = ~np.asarray(domain.contains(numbers))
    if is_wrong.any():
        raise ValueError(
            f"{argument} must be {domain.words}, but has {numbers[is_wrong][0]} at position "
            f"{np.argwhere(is_wrong)[0].tolist()}."
        )


@dataclass(frozen=True, eq=False)
class BoundFamily:
    """A family whose `arguments` broadcast against one DLM's data.

    Those have the shape (..., T) if `is_vector`, and else (..., T, m). So has a signal x.
    """

    family: Family
    arguments: dict[str, TensorVariable]
    is_vector: bool

    @classmethod
    def read(cls, family: object, y: Array, indexes: Indexes, is_vector: bool) -> "BoundFamily":
        """From the user's `family`, for data y, which are all NaN if there are none."""
        bound = cls(family=as_family(family), arguments={}, is_vector=is_vector)
        for name, value in bound.family._arguments.items():
            value = _laid_out(value, name, indexes, is_vector=is_vector)
            bound = bound.with_argument(name, value, name, y)
        return bound

    def __str__(self) -> str:
        return repr(self.family)

    @property
    def axis(self) -> int:
        """The data's time axis."""
        return -1 if self.is_vector else -2

    @property
    def size(self) -> TensorVariable | None:
        """The exposure or the number of trials, if the family has one."""
        return self.arguments.get(self.family._size)

    def with_argument(self, name: str, value: object, argument: str, y: Array) -> "BoundFamily":
        """A copy with one argument checked and set. Errors call it `argument`."""
        is_size = name == self.family._size
        # A size may be missing where the data are.
        allows_gaps = is_size and not np.isnan(y).all()
        checked = self._broadcastable(tensor(value, argument, gaps=allows_gaps), argument, y.shape)
        if is_fixed(checked):
            domain = _domain(self.family, name)
            numbers = Examples()(checked)
            if allows_gaps:
                numbers = np.where(np.isnan(y) & np.isnan(numbers), 0.0, numbers)
            _check_domain(numbers, domain, argument)
            if is_size:
                xp = pt if isinstance(checked, Variable) else np
                checked = xp.nan_to_num(checked)
            if not is_constant(checked):
                message = f"{argument} must be {domain.words}, also after set_data."
                checked = DataCheck(ValueError, message)(checked, pt.all(domain.contains(checked)))
        return replace(self, arguments=self.arguments | {name: checked})

    def _broadcastable(
        self, value: ArrayOrTensor, argument: str, data_shape: tuple[int, ...]
    ) -> ArrayOrTensor:
        """An argument that broadcasts to the data. One value for each series gains a time axis."""
        shape = shape_of(value)
        is_per_series = self.is_vector and shape == data_shape[:-1] and np.prod(shape) > 1
        if is_per_series:
            if fits_into(shape, data_shape):
                raise ValueError(
                    f"{argument} has shape {shape}, which could be one value for each series or "
                    "for each time. Add an axis: x[:, None] for series, or x[None] for times."
                )
            value = value[..., None]
            shape = (*shape, 1)
        elif not fits_into(shape, data_shape):
            raise ValueError(f"{argument} has shape {shape}, but must broadcast to {data_shape}.")
        if not isinstance(value, Variable) or is_open(value):
            return value
        # PyTensor repeats only axes that are known to have length 1, and pm.Data's are not.
        full = data_shape[len(data_shape) - len(shape) :]
        repeated = [axis for axis, length in enumerate(shape) if length < full[axis]]
        return pt.specify_broadcastable(value, *repeated)

    def dist(self, x: TensorVariable, **changes: TensorVariable) -> TensorVariable:
        """PyMC's distribution of the data given x, with some arguments changed."""
        dist = self.family._dist(x, **self.arguments | changes)
        is_distribution = isinstance(dist, Variable) and is_random(dist)
        if not is_distribution or dist.name or dist.owner.op.ndim_supp:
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

    def standalone(self, x: TensorVariable) -> TensorVariable:
        """The observations outside a model: PyMC's own distribution, unless that can overflow."""
        dist = self.dist(x)
        if not may_overflow(dist):
            return dist
        return FamilyRV.of(dist, x, forced=NOT_FORCED, anchors=NO_ANCHOR, is_vector=self.is_vector)

    def variable(
        self,
        x: TensorVariable,
        undefined: TensorVariable | None = None,
        anchors: TensorVariable | int = NO_ANCHOR,
    ) -> TensorVariable:
        """The observations, as a variable that allows gaps. They are NaN where x is `undefined`.

        `anchors` has the time at which each series' signal is anchored.
        """
        size = self.size
        forced = NOT_FORCED
        changes = {}
        if size is not None and (isinstance(size, Variable) or not size.all()):
            # PyMC's densities have no gradient at a size of 0.
            forced = pt.switch(pt.eq(size, 0), 0.0, NOT_FORCED)
            changes[self.family._size] = pt.switch(pt.eq(size, 0), 1.0, size)
        if undefined is not None:
            forced = pt.switch(undefined, np.nan, forced)
        dist = self.dist(x, **changes)
        return FamilyRV.of(dist, x, forced=forced, anchors=anchors, is_vector=self.is_vector)

    def response(self, x: TensorVariable) -> TensorVariable:
        """The signal on the data's scale, which for most families is their mean."""
        return pt.broadcast_to(self.family._response(x, **self.arguments), x.shape)

    def centre(self, y: Array, name: str, times: pd.Index | None) -> Array:
        """For each series, a constant signal that suits its data. It refuses impossible data."""
        numbers = {key: Examples()(x) for key, x in self.arguments.items()}
        is_seen = ~np.isnan(y)

        def mean(values: Array) -> Array:
            total = np.where(is_seen, values, 0).sum(self.axis, keepdims=True)
            return total / is_seen.sum(self.axis, keepdims=True)

        with np.errstate(all="ignore"):
            allowed = self.family._allows(y, **numbers)
            guesses = np.nan_to_num(self.family._centres(y, mean, **numbers), posinf=0, neginf=0)
        centre = guesses[0]
        if len(guesses) > 1:
            # The family does not know its own link or support, so its density must tell.
            x = pt.tensor(shape=y.shape)
            search = SignalSearch(self.variable(x), x, y)
            centre = search.best(guesses, self.axis)
            allowed = search.possible([centre, *guesses])
        self.refuse_impossible(y, allowed, name, times)
        return centre

    def refuse_impossible(self, y: Array, allowed: Mask, name: str, times: pd.Index | None) -> None:
        """Raise an error that names the first value of the data that is not allowed, if any is."""
        is_wrong = ~np.isnan(y) & ~allowed
        if is_wrong.any():
            raise ValueError(
                f"{name!r} has {describe_first(y, is_wrong, times, self.axis)}, but "
                f"{self.family._describe_support()}."
            )
