"""The bundled data against statsmodels' copies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.datasets import co2, macrodata, nile

from pymc_dlm import datasets

pytestmark = pytest.mark.glue


def test_nile():
    flow, reference = datasets.nile(), nile.load_pandas().data
    assert (flow.name, flow.dtype) == ("flow", float)
    assert (flow.index.name, flow.index.dtype.kind) == ("year", "i")
    assert_array_equal(flow, reference["volume"])
    assert_array_equal(flow.index, reference["year"])


def test_weekly_co2():
    weekly, reference = datasets.co2("weekly"), co2.load_pandas().data["co2"]
    assert (weekly.name, weekly.index.freqstr) == ("co2", "W-SAT")
    assert_array_equal(weekly, reference)
    assert_array_equal(weekly.index, reference.index)


def test_monthly_co2_keeps_its_gaps():
    monthly, weekly = datasets.co2(), co2.load_pandas().data["co2"]
    reference = weekly.groupby([weekly.index.year, weekly.index.month]).mean()
    assert (monthly.name, monthly.index.freqstr) == ("co2", "MS")
    assert list(zip(monthly.index.year, monthly.index.month, strict=True)) == list(reference.index)
    assert_allclose(monthly, reference, rtol=1e-14)
    assert np.isnan(monthly["1964-03-01"])


def test_an_unknown_frequency_is_refused():
    with pytest.raises(ValueError, match=r"freq must be .* got 'daily'"):
        datasets.co2("daily")


def test_macro():
    table, reference = datasets.macro(), macrodata.load_pandas().data
    assert isinstance(table.index.freq, pd.offsets.QuarterBegin)
    assert_array_equal(table.index.year, reference.pop("year"))
    assert_array_equal(table.index.quarter, reference.pop("quarter"))
    pd.testing.assert_frame_equal(table.reset_index(drop=True), reference, rtol=1e-14)
