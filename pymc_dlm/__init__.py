"""Dynamic linear models for PyMC."""

from . import datasets, families
from ._model.components.arima import ARIMA
from ._model.components.arma import AR, ARMA
from ._model.components.base import Component
from ._model.components.calendar import Calendar
from ._model.components.cycle import Cycle
from ._model.components.holidays import Holidays
from ._model.components.intervention import Intervention
from ._model.components.regression import Regression
from ._model.components.seasonal import Fourier, Seasonal
from ._model.components.trend import Level, Trend
from ._model.components.waves import Waves
from ._model.distributions import DLM, LocalLevel, Structural
from ._model.kalman import StateMoments, kalman_filter, kalman_smoother
from ._model.multivariate.dynamic_factor import DynamicFactor
from ._model.multivariate.var import VAR
from ._model.tables.spacing import mark_gaps
from ._model.wishart import InverseWishart
from ._posterior.components import decompose
from ._posterior.factors import factors
from ._posterior.forecasts import forecast
from ._posterior.impulses import impulse_responses
from ._posterior.log_likelihood import log_likelihood
from ._posterior.plots.components import plot_components
from ._posterior.plots.factors import plot_factors, plot_loadings
from ._posterior.plots.forecasts import plot_forecast
from ._posterior.plots.impulses import plot_impulse_responses
from ._posterior.plots.residuals import plot_residuals
from ._posterior.plots.states import plot_states
from ._posterior.residuals import residuals
from ._posterior.states import sample_states
from ._steps.methods.base import Step
from ._steps.methods.interweaving import (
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
from ._steps.methods.samplers import (
    FFBS,
    Auto,
    CoefficientGibbs,
    Collapsed,
    DeJongShephard,
    DurbinKoopman,
    SingleMove,
)
from ._workflows.auto.model import auto_model
from ._workflows.backtest import backtest, plot_backtest
from ._workflows.compare_steps import compare_steps
from ._workflows.former_names import register_former_names as _register_former_names
from ._workflows.impact.result import CausalImpact
from ._workflows.impact.study import causal_impact
from ._workflows.many.fits import ManyFits, fit_many
from ._workflows.many.forecasts import ManyForecasts, forecast_many

__all__ = [
    "AR",
    "ARIMA",
    "ARMA",
    "DLM",
    "FFBS",
    "VAR",
    "Auto",
    "Calendar",
    "CausalImpact",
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
    "DynamicFactor",
    "ErrorSampler",
    "Fourier",
    "FullCIS",
    "Holidays",
    "Intervention",
    "Interweave",
    "InverseWishart",
    "JointDistErrorGIS",
    "Level",
    "LocalLevel",
    "ManyFits",
    "ManyForecasts",
    "MarginalGIS",
    "PartialCIS",
    "Regression",
    "Seasonal",
    "SingleMove",
    "StateDistAlt",
    "StateDistGIS",
    "StateErrorAlt",
    "StateErrorGIS",
    "StateMoments",
    "StateSampler",
    "Step",
    "Structural",
    "Trend",
    "TripleAlt",
    "TripleGIS",
    "Waves",
    "WronglyScaledDistSampler",
    "WronglyScaledErrorSampler",
    "auto_model",
    "backtest",
    "causal_impact",
    "compare_steps",
    "datasets",
    "decompose",
    "factors",
    "families",
    "fit_many",
    "forecast",
    "forecast_many",
    "impulse_responses",
    "kalman_filter",
    "kalman_smoother",
    "log_likelihood",
    "mark_gaps",
    "plot_backtest",
    "plot_components",
    "plot_factors",
    "plot_forecast",
    "plot_impulse_responses",
    "plot_loadings",
    "plot_residuals",
    "plot_states",
    "residuals",
    "sample_states",
]

_register_former_names()
