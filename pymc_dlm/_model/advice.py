"""Error messages that keep their advice apart from their cause.

An error advises the arguments of the function that raised it. A workflow calls those functions for
its user, who cannot pass them, so it swaps such advice for its own. It finds the advice by its
`Remedy`, so the words may change freely.
"""

from enum import Enum, auto
from typing import NamedTuple, Self


class Remedy(Enum):
    """What a piece of advice asks the user to do."""

    ALLOW_IRREGULAR = auto()
    MARK_GAPS = auto()
    COMBINE_ROWS = auto()
    CHOOSE_DLM = auto()
    LABEL_TIMES = auto()
    GIVE_FUTURE_VALUES = auto()
    GIVE_FUTURE_FAMILY = auto()
    FEWER_DRAWS = auto()


class Advice(NamedTuple):
    """Whole sentences that say what to do about an error."""

    remedy: Remedy
    text: str
    draws: int = 0  # for `FEWER_DRAWS`, how many would do


class Message(str):
    """The text of an error, which remembers its parts: `raise ValueError(Message(cause, advice))`.

    The parts travel in the message, so the error keeps its built-in type and can be pickled.
    """

    parts: tuple[str | Advice, ...]

    def __new__(cls, *parts: str | Advice) -> Self:
        texts = [part.text if isinstance(part, Advice) else part for part in parts]
        message = super().__new__(cls, " ".join(texts))
        # Pickling restores this attribute along with the text.
        message.parts = parts
        return message
