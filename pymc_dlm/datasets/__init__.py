"""Small public-domain series, copied from the data sets that statsmodels distributes."""

from importlib.resources import files
from typing import Literal

import pandas as pd

__all__ = ["co2", "macro", "nile"]


def nile() -> pd.Series:
    """Return the annual flow of the Nile at Aswan, 1871 to 1970, in 10⁸ m³.

    Returns
    -------
    pandas.Series
        100 floats named ``flow``, indexed by the integer ``year``.

    Notes
    -----
    Public domain. First analysed in G. W. Cobb (1978), "The Problem of the Nile: Conditional
    Solution to a Changepoint Problem", Biometrika 65(2), 243-251.

    Examples
    --------
    >>> dlm.datasets.nile().shape
    (100,)
    """
    return _read("nile.csv")["flow"].astype(float)


def co2(freq: Literal["monthly", "weekly"] = "monthly") -> pd.Series:
    """Return atmospheric CO2 at Mauna Loa, March 1958 to December 2001, in parts per million.

    Parameters
    ----------
    freq : {"monthly", "weekly"}
        The weekly values are dated on Saturdays. A monthly value is the mean of the weeks dated in
        that month, and is dated on its first day.

    Returns
    -------
    pandas.Series
        526 months or 2,284 weeks named ``co2``, on a regular ``date`` index. Gaps are NaN.

    Notes
    -----
    Public domain. From C. D. Keeling and T. P. Whorf (2004), "Atmospheric CO2 concentrations
    derived from flask air samples at sites in the SIO network", in Trends: A Compendium of Data on
    Global Change, Carbon Dioxide Information Analysis Center, Oak Ridge National Laboratory.

    Examples
    --------
    >>> dlm.datasets.co2().index[0].year
    1958
    """
    if freq not in ("monthly", "weekly"):
        raise ValueError(f"freq must be 'monthly' or 'weekly', but got {freq!r}.")
    weekly = _read("co2.csv", parse_dates=True)["co2"].asfreq("W-SAT")
    return weekly if freq == "weekly" else weekly.resample("MS").mean()


def macro() -> pd.DataFrame:
    """Return twelve quarterly US macroeconomic series, 1959 Q1 to 2009 Q3.

    Returns
    -------
    pandas.DataFrame
        203 rows on a regular ``date`` index, each dated on its quarter's first day.

        - ``realgdp``, ``realcons``, ``realinv``, ``realgovt``, ``realdpi``: real GDP, personal
          consumption, private investment, federal spending and disposable income, in billions of
          chained 2005 dollars at seasonally adjusted annual rates.
        - ``cpi``: consumer prices, 1982-84 = 100.
        - ``m1``: the nominal money stock.
        - ``tbilrate``, ``unemp``, ``infl``, ``realint``: the three-month Treasury bill,
          unemployment, inflation and real interest rates, in percent.
        - ``pop``: the population, in millions.

    Notes
    -----
    Public domain. Compiled by Skipper Seabold in December 2009 from FRED (Federal Reserve Bank of
    St. Louis) and, for unemployment, the US Bureau of Labor Statistics.

    Examples
    --------
    >>> rates = dlm.datasets.macro()[["infl", "tbilrate"]]
    """
    return _read("macro.csv", parse_dates=True).asfreq("QS")


def _read(filename: str, *, parse_dates: bool = False) -> pd.DataFrame:
    with files(__name__).joinpath(filename).open("rb") as file:
        return pd.read_csv(file, index_col=0, parse_dates=parse_dates)
