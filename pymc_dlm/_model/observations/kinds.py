"""The table of observations, and which one a distribution's arguments ask for."""

from typing import NamedTuple

from ..._types import ArrayOrTensor, TensorLike
from .amounts import Amounts
from .boxcox import BoxCox, read_power
from .censored import Censored, Limited
from .family.named import FamilyLike
from .family.signal import SignalObservation
from .protocol import Observation

# A random variable stores its observation's place in this list.
OBSERVATIONS: list[type[Observation]] = [
    Observation,
    Limited,
    Censored,
    SignalObservation,
    BoxCox,
    Amounts,
]

_CENSOR_IN_THE_FAMILY = "Return pm.Censored.dist from a function instead."
# What to do about each argument that does not go with a family.
_ADVICE_WITH_FAMILY = {
    "lower": _CENSOR_IN_THE_FAMILY,
    "upper": _CENSOR_IN_THE_FAMILY,
    "states": "Leave it out, and call sample_states after the fit.",
    "boxcox": "The family already relates the data's scale to the signal's.",
}


class Recording(NamedTuple):
    """The arguments that say how the DLM's values become data."""

    lower: TensorLike | None
    upper: TensorLike | None
    boxcox: float | None
    family: FamilyLike | None
    unit: float | None = None  # that of `Amounts`, which only `auto_model` asks for

    @classmethod
    def read(
        cls,
        lower: TensorLike | None,
        upper: TensorLike | None,
        boxcox: float | None,
        family: FamilyLike | None,
        states: str | None,
    ) -> "Recording":
        """From the user's arguments. It refuses those that do not go together."""
        arguments = {"lower": lower, "upper": upper, "states": states, "boxcox": boxcox}
        given = [name for name, value in arguments.items() if value is not None]
        if family is not None and given:
            raise NotImplementedError(
                f"family cannot be combined with {given[0]}. {_ADVICE_WITH_FAMILY[given[0]]}"
            )
        if boxcox is not None and (lower is not None or upper is not None):
            raise NotImplementedError(
                "boxcox cannot be combined with lower or upper. Transform the data and the limits "
                "yourself."
            )
        power = None if boxcox is None else read_power(boxcox)
        return cls(lower=lower, upper=upper, boxcox=power, family=family)

    @property
    def is_plain(self) -> bool:
        """Whether the DLM's variable has the DLM's own values."""
        return self.lower is None and self.upper is None and self.boxcox is None

    def observation(
        self, V: ArrayOrTensor, data: ArrayOrTensor, shape: tuple[int, ...], is_vector: bool
    ) -> Observation:
        """The observation that these arguments ask for, for data of `shape`, (..., T, m)."""
        if self.unit is not None:
            return Amounts.of(self.boxcox, self.unit, data)
        if self.is_plain:
            return Observation()
        if self.boxcox is not None:
            return BoxCox.of(self.boxcox, shape[-1])
        limited = Limited.read(self.lower, self.upper, shape, is_vector=is_vector)
        limited.check_model(V, data)
        return limited
