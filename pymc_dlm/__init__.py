"""Dynamic linear models for PyMC."""

from . import datasets
from ._model.components import (
    AR,
    ARMA,
    Component,
    Cycle,
    Fourier,
    Level,
    Regression,
    Seasonal,
    Trend,
)
from ._model.distributions import DLM, LocalLevel, Structural
from ._model.kalman import kalman_filter, kalman_smoother
from ._model.tables.spacing import mark_gaps
from ._model.wishart import InverseWishart
from ._posterior.errors import residuals
from ._posterior.forecasts import forecast
from ._posterior.plots import plot_components, plot_forecast, plot_residuals, plot_states
from ._posterior.pointwise import log_likelihood
from ._posterior.states import decompose, sample_states
from ._runs.compare import compare_steps
from ._runs.many import ManyFits, fit_many
from ._steps.base import Step
from ._steps.interweaving import (
    DistErrorAlt,
    DistErrorGIS,
    DistSampler,
    DoubleSmoother,
    ErrorSampler,
    FullCIS,
    Interweave,
    JointDistErrorGIS,
    MarginalGIS,
    PartialCIS,
    StateDistAlt,
    StateDistGIS,
    StateErrorAlt,
    StateErrorGIS,
    StateSampler,
    TripleAlt,
    TripleGIS,
    WronglyScaledDistSampler,
    WronglyScaledErrorSampler,
)
from ._steps.samplers import (
    FFBS,
    Auto,
    CoefficientGibbs,
    Collapsed,
    DeJongShephard,
    DurbinKoopman,
    SingleMove,
)

__all__ = [
    "AR",
    "ARMA",
    "DLM",
    "FFBS",
    "Auto",
    "CoefficientGibbs",
    "Collapsed",
    "Component",
    "Cycle",
    "DeJongShephard",
    "DistErrorAlt",
    "DistErrorGIS",
    "DistSampler",
    "DoubleSmoother",
    "DurbinKoopman",
    "ErrorSampler",
    "Fourier",
    "FullCIS",
    "Interweave",
    "InverseWishart",
    "JointDistErrorGIS",
    "Level",
    "LocalLevel",
    "ManyFits",
    "MarginalGIS",
    "PartialCIS",
    "Regression",
    "Seasonal",
    "SingleMove",
    "StateDistAlt",
    "StateDistGIS",
    "StateErrorAlt",
    "StateErrorGIS",
    "StateSampler",
    "Step",
    "Structural",
    "Trend",
    "TripleAlt",
    "TripleGIS",
    "WronglyScaledDistSampler",
    "WronglyScaledErrorSampler",
    "compare_steps",
    "datasets",
    "decompose",
    "fit_many",
    "forecast",
    "kalman_filter",
    "kalman_smoother",
    "log_likelihood",
    "mark_gaps",
    "plot_components",
    "plot_forecast",
    "plot_residuals",
    "plot_states",
    "residuals",
    "sample_states",
]
