"""The cost of one sweep, likelihood, gradient and path draw."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import statsmodels.api as sm
from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import BlockedStep
from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE

import pymc_dlm as dlm
from benchmarks import cases, machine
from benchmarks.diagnostics import summarise
from benchmarks.pages import Row, fastest, publish
from benchmarks.priors import Array
from benchmarks.samplers import ours

RATIOS = (0.01, 1, 100)
CO2_VARIANCES = np.array([0.02, 0.05, 1e-5, 1e-4])


def _micro(seconds: float) -> str:
    return f"{1e6 * seconds:,.1f}"


def _sweep(model: pm.Model, step: ours.StepMaker, sweeps: int, **options: Any) -> float:
    """Return the seconds of one sweep."""
    built = step(sweeps=sweeps, model=model, rng=0, **options)
    point = model.initial_point()
    built.stop_tuning()
    return fastest(partial(built.step, point)) / sweeps


def sweeps(T: int = 1000) -> Iterator[Row]:
    """Compare a Dist-Error sweep with a state sweep and with T standard normals."""
    normals = fastest(partial(np.random.default_rng(0).standard_normal, out=np.empty(T)), 2000)
    for ratio in RATIOS:
        model = ours.build(cases.local_level(T, ratio))
        state, both = (_sweep(model, step, 500) for step in (dlm.StateSampler, dlm.DistErrorGIS))
        times = map(_micro, (normals, state, both))
        yield [str(ratio), *times, f"{both / state:.2f}", f"{both / normals:.2f}"]


def _prior_model(case: cases.Case, prior: str) -> pm.Model:
    with pm.Model() as model:
        if prior == "half-t":
            V, W = (pm.HalfStudentT(k, 4, sigma=np.sqrt(x)) ** 2 for k, x in case.start.items())
        else:
            # The same tail as a half-t with 4 degrees of freedom, and a similar median.
            V, W = (pm.InverseGamma(name, 2, x) for name, x in case.start.items())
        if prior == "disguised":
            pm.Potential("nothing", 1e-300 * (V + W))
        dlm.LocalLevel("y", V, W, C0=1e7, observed=case.y[:, 0])
    return model


def priors() -> Iterator[Row]:
    """Compare ESS per second under half-t priors with that under inverse gamma ones."""
    for T, ratio in [(100, 1), *((1000, ratio) for ratio in RATIOS)]:
        case = cases.local_level(T, ratio)
        models = [_prior_model(case, prior) for prior in ("gamma", "half-t", "disguised")]
        # A seed repeats the draws, so the rounds differ in their times alone.
        rounds = [
            [ours.sample(model, dlm.DistErrorGIS, chains=2, draws=10_000) for model in models]
            for _ in range(3)
        ]
        seconds = np.min([[run.seconds for run in runs] for runs in rounds], 0)
        ess = np.array([summarise(run.draws).least_ess for run in rounds[0]])
        rates = ess / seconds
        ratios = rates[1] / rates[0], ess[1] / ess[0], rates[2] / rates[0]
        figures = [*(f"{x:,.0f}" for x in rates[:2]), *(f"{x:.2f}" for x in ratios)]
        yield [f"{T:,}", str(ratio), *figures]


class Idle(BlockedStep):
    """A step that does nothing, and so shows what PyMC itself spends on a draw."""

    def __init__(self, model: pm.Model) -> None:
        self.vars = model.value_vars
        self.rng = np.random.default_rng(0)

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        return point, [{}]


def _seconds_per_draw(model: pm.Model, step: ours.StepMaker, draws: int) -> float:
    """Time `pm.sample`, less the set-up and tuning that a very short run also pays."""
    few = fastest(partial(ours.sample, model, step, chains=1, draws=10), 3)
    many = fastest(partial(ours.sample, model, step, chains=1, draws=draws), 3)
    return (many - few) / draws


def profile(draws: int = 50_000) -> Iterator[Row]:
    """Split the time of one draw of `Auto` between the kernels, the step and PyMC."""
    for T in (100, 1000):
        model = ours.build(cases.local_level(T, 1))
        idle = _seconds_per_draw(model, partial(Idle, model=model), draws)
        whole = _seconds_per_draw(model, dlm.Auto, draws)
        alone = dlm.compare_steps([dlm.Auto], model=model, draws=draws, chains=1, random_seed=0)
        kernels = alone["seconds"].iloc[0] / (draws + 1000)
        rates = f"{1 / idle:,.0f}", f"{alone['ess_per_second'].min():,.0f}"
        yield [f"{T:,}", _micro(whole), _micro(kernels), _micro(idle), *rates]


def _co2(
    variances: Array | pt.TensorVariable, period: int = 12
) -> tuple[dlm.Component, float | pt.TensorVariable]:
    V, level, slope, season = (variances[i] for i in range(4))
    return dlm.Trend(level, slope) + dlm.Seasonal(period, season), V


def _compiled(
    inputs: list[pt.TensorVariable],
    outputs: pt.TensorVariable | list[pt.TensorVariable],
    values: list[Array],
) -> Callable[[], object]:
    function = pytensor.function(inputs, outputs, mode="NUMBA", trust_input=True)
    return partial(function, *values)


def _peers(y: Array) -> Iterator[sm.tsa.UnobservedComponents]:
    """statsmodels' model of CO2, with each setting that could be its fastest."""
    for exact in (True, False):
        for univariate in (True, False):
            peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=exact)
            peer.ssm.filter_univariate = univariate
            peer.update(CO2_VARIANCES)
            yield peer


def against_statsmodels() -> Iterator[Row]:
    """Compare a likelihood and a path draw on monthly CO2."""
    y = dlm.datasets.co2().to_numpy()
    variances = pt.vector(shape=(4,))
    logp = pm.logp(dlm.Structural.dist(*_co2(variances), steps=len(y)), y)
    time = fastest(_compiled([variances], logp, [CO2_VARIANCES]), 100)
    peer = min(fastest(x.ssm.loglike, 50) for x in _peers(y))
    yield ["likelihood", _micro(time), _micro(peer), f"{peer / time:.1f}"]
    peer = min(fastest(x.simulation_smoother(SIMULATION_STATE).simulate) for x in _peers(y))
    with pm.Model() as model:
        dlm.Structural("y", *_co2(CO2_VARIANCES), observed=y, states="path")
    for step in (dlm.FFBS, dlm.DurbinKoopman, dlm.DeJongShephard):
        time = _sweep(model, step, 20)
        yield [f"path draw by `{step.__name__}`", _micro(time), _micro(peer), f"{peer / time:.1f}"]


def gradients() -> Iterator[Row]:
    """Compare the likelihood with the gradient, which runs its own filter."""
    co2 = cases.co2()
    three = cases.three_series()
    F, G, R = co2.matrices()
    W = R @ np.diag(CO2_VARIANCES[1:]) @ R.T
    weekly = replace(co2, m0=np.zeros(53), period=52).matrices()
    level = cases.local_level(1000, 1).y[:, 0]
    eye = np.eye(3)
    models: dict[str, tuple[Callable[..., pt.TensorVariable], Array, list[Array | float]]] = {
        "local level, T = 1,000: V, W": (dlm.LocalLevel.dist, level, [1.0, 1.0]),
        "CO2: four variances": (
            lambda x, steps: dlm.Structural.dist(*_co2(x), steps=steps),
            co2.y[:, 0],
            [CO2_VARIANCES],
        ),
        "CO2: every entry of F, G, V, W": (dlm.DLM.dist, co2.y[:, 0], [F, G, 0.02, W]),
        "CO2: those, m0, C0, A and c": (
            lambda *x, steps: dlm.DLM.dist(*x[:4], m0=x[4], C0=x[5], A=x[6], c=x[7], steps=steps),
            co2.y[:, 0],
            [F, G, 0.02, W, co2.m0, np.diag(co2.C0), 0.0, 0 * co2.m0],
        ),
        "drifting regression, T = 1,000: 5 columns of F, V, W": (
            lambda F, V, W, steps: dlm.DLM.dist(F, np.eye(5), V, W, time_varying=("F",)),
            level,
            [np.random.default_rng(0).normal(size=(1000, 1, 5)), 1.0, np.ones(5)],
        ),
        "52 seasons, T = 1,000: four variances": (
            lambda x, steps: dlm.Structural.dist(*_co2(x, 52), steps=steps),
            level,
            [CO2_VARIANCES],
        ),
        "52 seasons, T = 1,000: every entry of F, G, V, W": (
            dlm.DLM.dist,
            level,
            [*weekly[:2], 0.02, weekly[2] @ np.diag(CO2_VARIANCES[1:]) @ weekly[2].T],
        ),
        "the same, with no zeros in G": (
            partial(dlm.DLM.dist, C0=1.0),
            level,
            [weekly[0], 0.9 * weekly[1] + 1e-4, 0.02, np.eye(53)],
        ),
        "3 series, T = 200: V, W": (
            partial(dlm.DLM.dist, eye, eye),
            three.y,
            [*three.start.values()],
        ),
        "3 series, T = 200: F, G, V, W": (dlm.DLM.dist, three.y, [eye, eye, *three.start.values()]),
    }
    for name, (dist, y, values) in models.items():
        values = [np.asarray(x, float) for x in values]
        inputs = [pt.tensor(shape=x.shape) for x in values]
        logp = pm.logp(dist(*inputs, steps=len(y)), y)
        functions = [_compiled(inputs, x, values) for x in (logp, pt.grad(logp, inputs))]
        repeats = min(1 + int(0.3 / fastest(functions[1], 1)), 500)
        likelihood, gradient = np.min(
            [[fastest(f, repeats) for f in functions] for _ in range(5)], 0
        )
        yield [name, _micro(likelihood), _micro(gradient), f"{gradient / likelihood:.1f}"]


def main() -> None:
    """Run the comparisons and write their page."""
    machine.use_one_core()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    publish(
        "kernels",
        "Sweeps, likelihoods and gradients",
        (
            """One sweep on the local level with T = 1,000, in µs, beside NumPy's time for 1,000
            standard normals. Every time on this page is the least of many, on one core.""",
            [
                "W/V",
                "normals",
                "state",
                "Dist-Error",
                "÷ state",
                "÷ normals",
            ],
            sweeps(),
        ),
        (
            """The least bulk or tail ESS per second of `DistErrorGIS` in `pm.sample`, 2 chains of
            10,000 draws, under IG(2, truth) priors on the variances and half-t(4) priors on the
            standard deviations. These give different posteriors: where the data say little about a
            variance, the half-t lets it range down to zero, and the chain has further to go. "ESS
            alone" shows that part of the ratio. "Same posterior" shows the cost of leaving
            conjugacy: it is the ratio for the inverse gamma priors, when a negligible potential
            forces the steps that the half-t gets.""",
            [
                "T",
                "W/V",
                "inverse gamma",
                "half-t",
                "ratio",
                "ESS alone",
                "same posterior",
            ],
            priors(),
        ),
        (
            """Where a draw of `Auto` goes on the local level with W/V = 1, in µs. What the kernels
            and the idle step leave is the step's Python and its statistics. The idle step does
            nothing, so its time is PyMC's own cost for a draw. The last column is `Auto` outside
            `pm.sample`, as `compare_steps` and `fit_many` run it.""",
            ["T", "whole draw", "kernels", "idle step", "idle draws/s", "ESS/s outside"],
            profile(),
        ),
        (
            """Trend and 12 seasons on monthly CO2, in µs. statsmodels has the fastest of its exact
            and approximate diffuse starts and its univariate and conventional filters.""",
            ["operation", "ours", "statsmodels", "times as fast"],
            against_statsmodels(),
        ),
        (
            """The likelihood and its gradient through PyTensor's Numba backend, in µs. The filter
            skips the zeros of G, but a gradient in every entry cannot, and costs p³ at each time.
            No sampler pays that ratio, since the entries that it samples are not zero.""",
            ["model and arguments", "likelihood", "gradient", "ratio"],
            gradients(),
        ),
    )


if __name__ == "__main__":
    main()
