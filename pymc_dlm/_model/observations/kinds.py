"""The table of observations, and which one a distribution's arguments ask for."""

from typing import Any, NamedTuple

from .amounts import Amounts
from .boxcox import BoxCox, read_power
from .censored import Censored, Limited
from .gaussian import Observation
from .signal import SignalObservation

# A random variable stores its observation's place in this list.
OBSERVATIONS: list[type[Observation]] = [
    Observation,
    Limited,
    Censored,
    SignalObservation,
    BoxCox,
    Amounts,
]


class Recording(NamedTuple):
    """The arguments that say how the DLM's values become data."""

    lower: Any
    upper: Any
    boxcox: float | None
    family: Any
    unit: float | None = None  # that of `Amounts`, which only `auto_model` asks for

    @classmethod
    def read(cls, lower: Any, upper: Any, boxcox: Any, family: Any, states: Any) -> "Recording":
        """Refuses arguments that do not go together."""
        own = {"lower": lower, "upper": upper, "states": states, "boxcox": boxcox}
        given = [name for name, value in own.items() if value is not None]
        for name in given if family is not None else ():
            advice = {
                "states": "Leave it out, and call sample_states after the fit.",
                "boxcox": "The family already relates the data's scale to the signal's.",
            }.get(name, "Return pm.Censored.dist from a function instead.")
            raise NotImplementedError(f"family cannot be combined with {name}. {advice}")
        if boxcox is not None and {"lower", "upper"} & set(given):
            raise NotImplementedError(
                "boxcox cannot be combined with lower or upper. Transform the data and the limits "
                "yourself."
            )
        return cls(lower, upper, None if boxcox is None else read_power(boxcox), family)

    @property
    def is_plain(self) -> bool:
        """Whether the DLM's variable has the DLM's own values."""
        return self.lower is None and self.upper is None and self.boxcox is None

    def observation(
        self, V: Any, data: Any, shape: tuple[int, ...], is_vector: bool
    ) -> Observation:
        """`shape` is (..., T, m)."""
        if self.unit is not None:
            return Amounts.of(self.boxcox, self.unit, data)
        if self.is_plain:
            return Observation()
        if self.boxcox is not None:
            return BoxCox.of(self.boxcox, shape[-1])
        return Limited.read((self.lower, self.upper), V, data, shape, is_vector)
