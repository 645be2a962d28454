"""`auto_model`, which hands its arguments to one of the numbered recipes."""

from copy import deepcopy

import pymc as pm

from ..._log import log
from ..inputs import TableLike, dated_by_column, is_labelled
from .recipes import Request, read_version
from .seasons import PeriodsLike


def auto_model(
    y: TableLike,
    X: TableLike | None = None,
    *,
    period: PeriodsLike = None,
    irregular: bool = False,
    version: int | None = None,
) -> pm.Model:
    """Build a model for forecasting one series, with priors scaled to it.

    The model has a trend, the seasons, any regressors and noise, on a Box–Cox scale where that
    suits the data. Data that were never negative get no negative forecast. If they have zeros, that
    model describes the other values, and a forecast also draws whether each time has one. It logs
    its choice.

    Parameters
    ----------
    y : Series or array
        NaN is a gap.
    X : DataFrame or array, optional
        Regressors, as for `Regression`. Later rows of a DataFrame serve forecasts.
    period : number or list of numbers, optional
        The rows in each season; 1 means none. By default they are read from y's dates.
    irregular : bool
        Accept dates that skip some times, as for `DLM`.
    version : {1, 2}, optional
        The recipe; by default the newest. Our functions after the fit always read a fit by the
        recipe that made it.

    Returns
    -------
    pm.Model
        Its observed variable is "y".

    Examples
    --------
    >>> with dlm.auto_model(flow):
    ...     ahead = dlm.forecast(pm.sample(100, step=dlm.Auto(), progressbar=False), 10)
    """
    if X is not None and is_labelled(X):
        X = dated_by_column(X)
    # The model keeps the request, and the user may change the data later.
    request = Request(y=deepcopy(y), X=deepcopy(X), period=deepcopy(period), irregular=irregular)
    model, description = request.build(read_version(version))
    log.info(description)
    return model
