"""Steps on a series with many columns: their plans, PyMC's hooks, and awkward models."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg

import pymc_dlm as dlm
from pymc_dlm._steps.kinds.columns.sweep import WideSweep
from pymc_dlm._steps.tracing.problem import Problem
from tests.chains import THRESHOLD, keys_of, largest, standard_error
from tests.panels import every_third, model_of, panel

M, T = 6, 40
Y = panel(M, T).to_numpy()
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def factor_model(y=Y, unit=1.0, level=0.0, **changes):
    """One factor. Each of `changes` is an argument of the DLM, or a function of the usual one."""
    with pm.Model() as model:
        arguments = {
            "F": pm.Normal("F", unit, unit, shape=(M, 1)),
            "A": pm.Normal("A", level, unit, shape=M),
            "V": pt.diag(pm.InverseGamma("V", 3, 2 * unit**2, shape=M)),
            "G": pm.Normal("G", 0.3, 0.3, shape=(1, 1)),
            "W": 1.0,
            "C0": 2.0,
            "observed": y,
        }
        for name, change in changes.items():
            arguments[name] = change(arguments.get(name)) if callable(change) else change
        dlm.DLM("y", **arguments)
    return model


def sweeps_of(step):
    plan = step._plan(Problem(step._densities))
    return [move for move in plan.moves if isinstance(move, WideSweep)]


def taken_by(step):
    """The variables that the moves for many columns update."""
    return {c.variable.name for sweep in sweeps_of(step) for c in sweep.coordinates}


def tasks_of(step):
    return {task.name for move in step._chain._moves for task in move.tasks}


def updated_by(step):
    return {x.name.removesuffix("_log__") for x in step.vars}


def chain_of(model, *steps, draws=3000, tune=300):
    """Draws by variable name, on the transformed scale."""
    steps = steps or [dlm.Auto(model=model)]
    point = model.initial_point()
    for seed, step in enumerate(steps):
        step.set_rng(np.random.default_rng(seed))
    kept = []
    for i in range(-tune, draws):
        for step in steps:
            if i == 0:
                step.stop_tuning()
            point, _ = step.step(point)
        kept.append(point)
    keys = keys_of(model)
    return {name: np.array([point[key] for point in kept[tune:]]) for name, key in keys.items()}


def assert_same_law(draws, reference):
    """The means and variances of two chains agree within their Monte Carlo errors."""
    errors = {}
    for name, expected in reference.items():
        pair = [x.reshape(len(x), -1) for x in (draws[name], expected)]
        u, v = ((x - pair[1].mean(0)) / pair[1].std(0) for x in pair)
        for j in range(u.shape[1]):
            assert standard_error(u[:, j]) < 0.1, f"{name} mixes too slowly to be judged"
            for power in (1, 2):
                a, b = u[:, j] ** power, v[:, j] ** power
                error = np.hypot(standard_error(a), standard_error(b))
                errors[name, j, power] = (a.mean() - b.mean()) / error
    assert largest(errors) < THRESHOLD, max(errors, key=lambda key: abs(errors[key]))


# Which plan a step chooses.


def test_a_factor_model_written_by_hand_gets_the_moves():
    model = factor_model()
    for sampler, names in [
        (dlm.Auto, {"F", "A", "V", "G"}),
        (dlm.CoefficientGibbs, {"F", "A", "G"}),
        (dlm.DistErrorGIS, {"V"}),
        (dlm.StateSampler, {"V"}),
    ]:
        step = sampler(model=model)
        assert taken_by(step) == updated_by(step) == names
        assert ("interweave" in tasks_of(step)) == ("F" in names)
        has_collapsed_updates = any(move.tuner for move in step._chain._moves)
        assert has_collapsed_updates == (sampler is not dlm.StateSampler)


FACTOR_TASKS = {"draw_coefficients", "draw_column_variance", "interweave", "shift"}


@pytest.mark.parametrize(
    ("distribution", "order", "options", "tasks"),
    [
        (dlm.DynamicFactor, 2, {"lags": 2}, {*FACTOR_TASKS, "draw_shock_covariance"}),
        (dlm.DynamicFactor, 1, {"errors": "ar", "coarse": {"a": "growth"}}, FACTOR_TASKS),
        (dlm.VAR, 2, {"coarse": {"a": "mean"}}, {"draw_grid", "draw_shock_covariance"}),
    ],
)
def test_the_named_models_get_the_moves(distribution, order, options, tasks):
    data = every_third(panel(5), "a") if "coarse" in options else panel(5)
    model = model_of(distribution, order, observed=data, **options)
    step = dlm.Auto(model=model)
    assert taken_by(step) >= {x.name for x in model.free_RVs} - {"y_tightness"}
    assert tasks_of(step) >= tasks


OTHER_FORMS = {
    "correlated errors": {"V": lambda V: V + 0.1},
    "loadings that vary": {
        "F": lambda F: F * np.linspace(1, 2, T)[:, None, None],
        "time_varying": ("F",),
    },
    "a state without noise": {"W": 0.0},
    "censored values": {"observed": Y.clip(max=2), "upper": 2},
    "few unknowns": {"A": 0.0},
}


@pytest.mark.parametrize("name", OTHER_FORMS)
def test_other_models_keep_the_collapsed_blocks(name):
    assert not sweeps_of(dlm.Auto(model=factor_model(**OTHER_FORMS[name])))


@pytest.mark.parametrize(
    ("sampler", "name", "reason"),
    [
        (dlm.CoefficientGibbs, "V", "enters V"),
        (dlm.CoefficientGibbs, "scale", "enters V"),
        (dlm.DistErrorGIS, "F", "enters F"),
        (dlm.DistErrorGIS, "scale", "enters A"),
    ],
)
def test_a_gibbs_step_refuses_what_is_not_its_own(sampler, name, reason):
    model = factor_model(
        A=lambda A: A * pm.LogNormal("scale"), V=lambda V: V * pm.modelcontext(None)["scale"]
    )
    assert name not in updated_by(sampler(model=model))
    with pytest.raises(ValueError, match=f"{name}.*{reason}"):
        sampler([model[name]], model=model)


# PyMC's hooks.


def test_a_large_model_of_another_form_is_said_to_be_slow(caplog):
    with pm.Model():
        V = 0.5 * np.eye(32) + 0.5
        dlm.DLM("y", pm.Normal("F", shape=(32, 2)), 0.5 * np.eye(2), V, 1.0, C0=1.0, observed=V)
        dlm.Auto()
    assert "only Metropolis for 64 unknowns of y" in caplog.text


def test_an_explosive_autoregression_of_one_column_finds_least_squares():
    y = [1.0, 1.0]
    for shock in np.random.default_rng(0).normal(size=150):
        y.append(1.3 * y[-1] - 0.25 * y[-2] + shock)
    y = np.array(y)
    with pm.Model() as model:
        dlm.VAR("y", 2, tightness=100, observed=y[:, None])
    phi = chain_of(model, draws=300, tune=50)["y_phi"].reshape(-1, 2)
    lagged = np.c_[y[1:-1], y[:-2], np.ones(150)]
    least_squares = np.linalg.lstsq(lagged, y[2:], rcond=None)[0][:2]
    assert (np.abs(phi.mean(0) - least_squares) < phi.std(0)).all()
    assert phi.std(0).max() < 0.15


def advance(step, point, n):
    loadings = []
    for _ in range(n):
        point, _ = step.step(point)
        loadings.append(point["F"])
    return point, np.array(loadings)


def draws_of(model, step, **options):
    options = {"draws": 10, "tune": 70, "chains": 2, "cores": 1, "random_seed": 1} | options
    return pm.sample(step=step, model=model, **QUIET, **options).posterior["F"].to_numpy()


@pytest.mark.glue
def test_a_seed_fixes_the_draws_and_new_data_replace_the_old():
    model = factor_model(observed=lambda _: pm.Data("data", Y))
    step = dlm.Auto(model=model)
    first = draws_of(model, step)
    assert not np.any(first[0] == first[1])
    np.testing.assert_array_equal(draws_of(model, step), first)

    longer = panel(M, T + 13, seed=1).to_numpy().copy()
    longer[::4, 1] = longer[-3:, 2:] = np.nan
    pm.set_data({"data": longer}, model=model)
    fresh = factor_model(longer)
    np.testing.assert_array_equal(draws_of(model, step), draws_of(fresh, dlm.Auto(model=fresh)))


def with_a_slow_variance():
    """The first column nearly is the factor, so tuning adds collapsed updates."""
    y = np.c_[Y[:, 0], Y[:, :1] + 0.5 * np.random.default_rng(0).normal(size=(T, M - 1))]
    return factor_model(y, V=lambda _: pt.diag(pm.HalfNormal("sd", shape=M) ** 2))


@pytest.mark.glue
def test_a_saved_state_and_a_pickled_step_replay_exactly():
    model = with_a_slow_variance()
    step = dlm.Auto(model=model, rng=3)
    point, _ = advance(step, model.initial_point(), 205)
    (tuner,) = [x for x in step._chain.tuning.tuners if hasattr(x, "fields")]
    assert tuner.fields.chosen[0] >= 0
    state, twin = step.sampling_state, pickle.loads(cloudpickle.dumps(step))
    expected = advance(step, point, 21)[1]
    step.stop_tuning()
    step.sampling_state = state
    for replay in (step, twin):
        np.testing.assert_array_equal(advance(replay, point, 21)[1], expected)

    # After tuning only the clock of the collapsed updates runs on.
    step.stop_tuning()
    point, _ = advance(step, point, 1)
    learnt = step.memory
    advance(step, point, 50 * tuner.fields.period)
    np.testing.assert_array_equal(step.memory, learnt)


# Posteriors.


def plain_gibbs(y, draws):
    """The posterior of `factor_model`, by dense conditional draws in NumPy."""
    rng = np.random.default_rng(0)

    def normal(precision, linear):
        root = linalg.cho_factor(precision, check_finite=False)
        noise = linalg.solve_triangular(root[0], rng.normal(size=len(linear)), check_finite=False)
        return linalg.cho_solve(root, linear, check_finite=False) + noise

    F, A, V, G = np.ones(M), np.zeros(M), np.ones(M), 0.3
    ones = np.eye(M).repeat(T, 0)
    kept = []
    for _ in range(draws + 100):
        differences = np.eye(T + 1) - G * np.eye(T + 1, k=-1)
        differences[0, 0] = 2**-0.5
        # x and A are drawn together, since each holds the other back.
        design = np.c_[np.tile(np.eye(T, T + 1, 1), (M, 1)) * F.repeat(T)[:, None], ones]
        weighted = design.T / V.repeat(T)
        prior = linalg.block_diag(differences.T @ differences, np.eye(M))
        x, A = np.split(normal(prior + weighted @ design, weighted @ y.T.ravel()), [T + 1])
        precision = 1 + x[1:] @ x[1:] / V
        F = (1 + x[1:] @ (y - A) / V) / precision + rng.normal(size=M) / np.sqrt(precision)
        V = (2 + 0.5 * ((y - A - np.outer(x[1:], F)) ** 2).sum(0)) / rng.gamma(3 + T / 2, size=M)
        precision = 1 / 0.09 + x[:-1] @ x[:-1]
        G = (0.3 / 0.09 + x[1:] @ x[:-1]) / precision + rng.normal() / np.sqrt(precision)
        kept.append({"F": F, "A": A, "V": np.log(V), "G": G})
    return {name: np.array([x[name] for x in kept[100:]]) for name in kept[0]}


def unsigned(draws, unit=1.0, level=0.0):
    """Draws in the first units, with the rare mirror image of the loadings turned round."""
    F = draws["F"].reshape(-1, M) / unit
    F = F * np.sign(F.sum(1, keepdims=True))
    return draws | {"F": F, "A": (draws["A"] - level) / unit, "V": draws["V"] - 2 * np.log(unit)}


@pytest.fixture(scope="module")
def reference():
    return unsigned(plain_gibbs(Y, 5000))


@pytest.mark.parametrize(("unit", "level"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 1e9)])
def test_the_posterior_is_that_of_a_plain_gibbs_sampler_in_any_units(reference, unit, level):
    draws = chain_of(factor_model(level + unit * Y, unit, level))
    assert_same_law(unsigned(draws, unit, level), reference)


def test_the_comparison_notices_other_data(reference):
    with pytest.raises(AssertionError, match="'V'"):
        assert_same_law(unsigned(chain_of(factor_model(1.05 * Y))), reference)


def test_a_chain_needs_no_tuning(reference):
    draws = chain_of(factor_model(), tune=0)
    assert_same_law(unsigned({name: x[50:] for name, x in draws.items()}), reference)


def test_the_gibbs_steps_take_turns(reference):
    model = factor_model(states="x")
    draws = chain_of(model, dlm.CoefficientGibbs(model=model), dlm.DistErrorGIS(model=model))
    assert_same_law(unsigned(draws), reference)


def test_each_model_of_a_batch_gets_its_own_sweep(reference):
    with pm.Model() as model:
        F = pm.Normal("F", 1, 1, shape=(2, M, 1))
        A = pm.Normal("A", 0, 1, shape=(2, M))
        V = pm.InverseGamma("V", 3, 2, shape=(2, M))
        G = pm.Normal("G", 0.3, 0.3, shape=(2, 1, 1))
        data = np.stack([panel(M, T, seed=1), Y])
        dlm.DLM("y", F, G, V[..., None] * np.eye(M), 1.0, A=A, C0=2.0, observed=data)
    step = dlm.Auto(model=model)
    assert len(sweeps_of(step)) == 2
    draws = chain_of(model, step)
    assert_same_law(unsigned({name: x[:, 1] for name, x in draws.items()}), reference)


def with_shared_G():
    with factor_model() as model:
        dlm.DLM("other", 1, model["G"], 0.5, 1, C0=1, observed=panel(1, T, seed=2).to_numpy())
    return model, {"F", "A", "V"}


def with_an_exact_column():
    """The first column is the factor and an intercept, which x and the data would fix."""
    is_noisy = np.arange(M) > 0
    model = factor_model(F=lambda F: pt.set_subtensor(F[0], 1.0), V=lambda V: V * is_noisy)
    return model, {"F", "A", "V", "G"}


@pytest.mark.parametrize("make", [with_shared_G, with_an_exact_column])
def test_the_posterior_is_that_of_the_collapsed_blocks(make, monkeypatch):
    monkeypatch.setattr("pymc_dlm._steps.kinds.columns.kind.MIN_UNKNOWNS", 8)
    model, taken = make()
    step = dlm.Auto(model=model)
    assert taken_by(step) == taken
    draws = chain_of(model, step)
    monkeypatch.setattr("pymc_dlm._model.columns.form._read", lambda series: None)
    blocks = dlm.Auto(model=model)
    assert not sweeps_of(blocks)
    expected = chain_of(model, blocks, draws=1000, tune=200)
    assert_same_law(draws, expected)


def test_a_variable_of_another_step_may_scale_the_loadings(reference):
    """With F = scale · z and z ~ N(1, 1) / scale, the loadings' posterior is as before."""
    with pm.Model() as model:
        scale = pm.LogNormal("scale", 0, 0.1)
        z = pm.Normal("F", 1 / scale, 1 / scale, shape=(M, 1))
        A, V = pm.Normal("A", shape=M), pm.InverseGamma("V", 3, 2, shape=M)
        G = pm.Normal("G", 0.3, 0.3, shape=(1, 1))
        dlm.DLM("y", scale * z, G, pt.diag(V), 1.0, A=A, C0=2.0, observed=Y)
        own = dlm.Auto([z, A, V, G])
        draws = chain_of(model, own, dlm.Auto([scale]))
    assert taken_by(own) == {"F", "A", "V", "G"}
    assert draws["scale"].std() > 0.05
    draws["F"] = draws["F"] * np.exp(draws["scale"])[:, None, None]
    assert_same_law(unsigned(draws), reference)
