"""Reading the labels by which a user chooses some columns or shocks."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import pandas as pd

from .fit import AxisLabels, Fit

# One label, several labels, or None for the default.
LabelChoice: TypeAlias = Hashable | Iterable[Hashable] | None

# An error lists this many of the labels that there are.
_LABELS_SHOWN = 12


def positions_of(choice: LabelChoice, labels: Sequence[Hashable], argument: str) -> list[int]:
    """Where the chosen labels are among all of them. A label may also be given as its text."""
    places: dict[Hashable, int] = {str(label): k for k, label in enumerate(labels)}
    places |= {label: k for k, label in enumerate(labels)}
    is_text_or_label = isinstance(choice, str) or (isinstance(choice, tuple) and choice in places)
    wanted = list(choice) if isinstance(choice, Iterable) and not is_text_or_label else [choice]

    positions = []
    for label in wanted:
        position = places.get(label) if isinstance(label, Hashable) else None
        if position is None:
            position = places.get(str(label))
        if position is None:
            known = ", ".join(map(repr, labels[:_LABELS_SHOWN]))
            if len(labels) > _LABELS_SHOWN:
                known += f" and {len(labels) - _LABELS_SHOWN} more"
            raise ValueError(f"{argument} must be among {known}; got {label!r}.")
        positions.append(position)
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"{argument} must have at least one label, and none twice; got {wanted}.")
    return positions


def column_labels(fit: Fit) -> pd.Index:
    """The labels of the columns. Data that have no column axis are one column, the DLM's name."""
    return next(iter(fit.column_axis.values()), pd.Index([fit.name]))


def axis_of_columns(fit: Fit, columns: list[int]) -> AxisLabels:
    """The column axis of a result that has only some columns, if the data have such an axis."""
    if columns == list(range(fit.m)):
        return fit.column_axis
    return {dim: labels[columns] for dim, labels in fit.column_axis.items()}


def chosen_columns(fit: Fit, columns: LabelChoice) -> list[int]:
    """The positions of the columns that the argument `columns` names, which by default is all."""
    if columns is None:
        return list(range(fit.m))
    return positions_of(columns, column_labels(fit).tolist(), "columns")
