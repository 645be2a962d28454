"""The table of kinds. Adding a kind is its module and one row here."""

from .censored import Censoring
from .columns.kind import ManyColumns
from .indicators.kind import Indicators
from .paths import Paths
from .pooled.kind import Pooling
from .protocol import Kind
from .signals.kind import Signals

# An earlier kind has the first choice of coordinates, and its moves come first.
KINDS: list[type[Kind]] = [
    Paths,
    Censoring,
    Indicators,
    Signals,
    Pooling,
    ManyColumns,
]
