"""Joint-distribution tests of the moves for many columns; `test_joint.py` explains the method.

Exact draws around a move would hide much of its error. So moves are also run alone, after a draw
of the common series x. Each is shown to fail once a field of its task is spoilt.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import linalg

import pymc_dlm as dlm
from pymc_dlm._kernels.columns import coefficients, collapsed, conditionals, grid, variances
from pymc_dlm._kernels.columns.interweaving import (
    REFLECTION,
    ROTATION,
    SCALE,
    SHEAR,
    SWAP,
    interweave,
)
from pymc_dlm._kernels.columns.shifts import shift
from pymc_dlm._kernels.columns.spreads import spread
from pymc_dlm._kernels.runtime.tasks import call, table
from pymc_dlm._model.columns import form
from pymc_dlm._steps.kinds.columns import kind, regressions, spreads
from tests.chains import THRESHOLD, Matrices, keys_of, largest
from tests.steps.test_joint import (
    EYE,
    K3,
    LATE,
    Case,
    Prior,
    T,
    X,
    build,
    diagonal,
    gamma,
    inverse_gamma,
    inverse_wishart,
    laplace,
    length,
    lkj,
    matrices_at,
    normal,
    path_statistics,
    times,
    uniform,
)

REPLICATES = 2000
M = 4
# Columns without gaps take quicker ways through the kernels, so the last two have none.
GAPS = ((0, 1), (2, 0), (3, 0), (3, 1), (6, 1))

# Each move's task, and for a change of basis its group.
MOVES = {
    "regression": (coefficients.draw_coefficients, None),
    "grid": (grid.draw_grid, None),
    "variance": (variances.draw_column_variance, None),
    "covariance": (variances.draw_shock_covariance, None),
    "slice": (conditionals.slice_given_common, None),
    "collapsed": (collapsed.update_collapsed, None),
    "shift": (shift, None),
    "scale": (interweave, SCALE),
    "shear": (interweave, SHEAR),
    "rotation": (interweave, ROTATION),
    "reflection": (interweave, REFLECTION),
    "swap": (interweave, SWAP),
    "spread": (spread, None),
}
WITH_X = {"shift", "scale", "shear", "rotation", "reflection", "swap"}


def move_of(task):
    key = task.name, getattr(task.packed.fields, "group", None)
    return next((name for name, (f, group) in MOVES.items() if (f.__name__, group) == key), None)


@dataclass(eq=False)
class WideCase(Case):
    """`moves` are those that the sweep must have, besides the collapsed one.

    `link` turns independent draws into those of a hierarchical prior. `updated` names the
    variables that `sampler` is given, if not all.
    """

    moves: set = field(default_factory=set)
    link: Callable | None = None
    sampler: type = dlm.Auto
    updated: tuple = ()


def case(matrices, moves, gaps=GAPS, states=False, declare=None, link=None, **priors):
    return WideCase(
        matrices=matrices,
        priors=priors,
        gaps=gaps,
        states=states,
        declare=declare,
        moves=set(moves),
        link=link,
    )


def is_stable(matrices):
    if not isinstance(matrices.C0, str):
        return True
    return np.abs(np.linalg.eigvals(matrices.G)).max(-1) < 1


def replicates(case, n):
    """Draws of the variables and the data. A stationary start truncates the prior."""
    rng = np.random.default_rng(1)
    point = {name: prior.draw(rng, 3 * n) for name, prior in case.priors.items()}
    if case.link:
        point |= case.link(**point)
    kept = np.flatnonzero(np.ones(3 * n, bool) & is_stable(matrices_at(case, point)))[:n]
    assert len(kept) == n
    point = {name: x[kept] for name, x in point.items()}
    theta, point["data"] = matrices_at(case, point).simulate(rng, (n,), T)
    return point | ({"path": theta} if case.states else {})


class Trial:
    """A tuned step for one case, whose sweep can be cut down and spoilt."""

    def __init__(self, case, n=REPLICATES):
        self.case = case
        self.before = replicates(case, n)
        self.blank = np.zeros(self.before["data"].shape[1:])
        for gap in case.gaps:
            self.blank[gap] = np.nan
        model = build(case, self.blank)
        self.updated = case.updated or tuple(case.priors)
        with pytest.MonkeyPatch.context() as patch:
            # Small models keep the tests quick, and their priors matter more.
            patch.setattr(form, "MIN_UNKNOWNS", 1)
            patch.setattr(kind, "MIN_UNKNOWNS", 1)
            patch.setattr(kind, "_LEAST_COEFFICIENTS", 0)
            patch.setattr(spreads, "_LEAST_GOVERNED", 1)
            if "grid" in case.moves:
                patch.setattr(regressions, "_MAX_JOINED", 0)
            self.step = case.sampler([model[x] for x in self.updated], sweeps=1, model=model)
        self.keys = keys_of(model)
        self.points = [
            {key: self.before[name][i] for name, key in self.keys.items()} for i in range(n)
        ]
        self.step.set_rng(np.random.default_rng(2))
        for point in self.points[:50]:
            self.step.step(point)
        self.step.stop_tuning()
        self.step.step(self.points[0])

        self.chain = self.step._chain
        self.machine = self.chain.machine
        self.tasks = []
        for move in self.chain._moves:
            self.tasks += [*move.tasks, *(move.tuner.extra_tasks() if move.tuner else [])]
        (space,) = self.machine.spaces.values()
        self._likelihood = table([space.likelihood()])
        self._loglik = self._draw(self.tasks, sweeps=0)[1]
        self._old = self._statistics(self.before, self._loglik)

    def _draw(self, tasks, sweeps):
        chain = self.chain
        chain._sweep_table = lambda: table(tasks)
        chain.restore(chain.tuning.memory)
        chain.sweeps = sweeps
        self.step.set_rng(np.random.default_rng(3))
        points = []
        loglik = []
        for point in self.points:
            points.append(self.step.step(point)[0])
            loglik.append(call(self._likelihood, 0, self.step.rng))
        after = {name: np.array([x[key] for x in points]) for name, key in self.keys.items()}
        return after, np.array(loglik)

    def _statistics(self, point, loglik):
        n = len(loglik)
        y = self.before["data"] + self.blank
        size = np.log(np.nanmean(y**2, (1, 2)))
        size = np.tanh((size - np.median(size)) / size.std())[:, None]
        # A move that ignored the data would keep the prior, so some statistics involve them.
        values = {"loglik": np.tanh((loglik - np.median(self._loglik)) / self._loglik.std() / 3)}
        for name in self.updated:
            reference = self.before[name].reshape(n, -1)
            u = np.tanh((point[name].reshape(n, -1) - reference.mean(0)) / reference.std(0) / 2)
            values[name] = u
            values[f"{name}²"] = u**2
            values[f"{name}, neighbours"] = u[:, 1:] * u[:, :-1]
            values[f"{name}, pooled"] = np.c_[u.mean(1), (u**2).mean(1), u.mean(1) ** 2]
            values[f"{name} y"] = values[f"{name}, pooled"] * size
        if self.case.states:
            values |= path_statistics(matrices_at(self.case, point), point["path"], y)
        return {name: x.reshape(n, -1) for name, x in values.items() if x.size}

    def errors(self, moves=None, changes=(), sweeps=3):
        """How far some moves, or the whole sweep, take each statistic, in standard errors.

        Each of `changes` takes the fields of one of those moves' tasks, and gives new values.
        """
        tasks = []
        for task in self.tasks:
            move = move_of(task)
            if move is None:
                tasks.append(task)
            elif moves is None or move in moves:
                fields = task.packed.fields
                for change in changes:
                    fields = fields._replace(**change(fields, self))
                tasks.append(self.machine.bind(MOVES[move][0], fields))
        new = self._statistics(*self._draw(tasks, sweeps))
        steps = {name: new[name] - old for name, old in self._old.items()}
        moved = np.hstack([steps[x].std(0) > 0.2 * self._old[x].std(0) for x in self.updated])
        assert moved.any() if moves else moved.all(), "a step that stands still would pass"
        errors = {}
        for name, change in steps.items():
            z = change.mean(0) * np.sqrt(len(change)) / (change.std(0) + 1e-9)
            errors[name] = z[np.abs(z).argmax()]
        return errors

    def check(self, *arguments, **options):
        errors = self.errors(*arguments, **options)
        assert largest(errors) < THRESHOLD, errors


# The models.


def padded(x, size):
    """A matrix with zeros to its right."""
    return x @ np.eye(length(x), size)


def companion(G, W, c=None, k=2, p=None):
    """The transition of k series and their lags, from G of shape (k, k · lags)."""
    p = p or length(G)
    top = np.eye(p, k)
    return {
        "G": top @ padded(G, p) + np.eye(p, k=-k),
        "W": top @ W @ top.T,
        "c": 0.0 if c is None else c @ top.T,
    }


def proper(p):
    return {"m0": np.linspace(0.8, -0.5, p), "C0": 0.4 * np.eye(p) + 0.2}


def free(F, A, V, G, c):
    return Matrices(F=F, A=A, V=diagonal(V), **companion(G + 0.5 * EYE, EYE, c), **proper(2))


UNITS = np.array([0.5, 1.5])


def lagged(F, A, V, G, c, W):
    W = W * np.outer(UNITS, UNITS)
    return Matrices(F=padded(F, 4), A=A, V=diagonal(V), **companion(G, W, c), C0="stationary")


def coarse(F, A, V, G, W):
    """The first column is a weighted sum of two rows. Only that needs the lag."""
    weights = np.c_[np.ones(M), 0.5 * np.eye(M)[0]].repeat(2, 1)
    F = F @ np.c_[EYE, EYE] * weights
    return Matrices(F=F, A=A, V=diagonal(V), **companion(G, W, p=4), C0="stationary")


def triangular(top, below, A, V, G, W):
    F = np.eye(M, 2) * top[..., None, :] + np.tri(M, 2, -1) * below
    return Matrices(F=F, A=A, V=diagonal(V), G=diagonal(G), W=diagonal(W), C0="stationary")


def with_own_errors(loadings, G, W, rho, V, **rest):
    """One factor, and then an AR(1) state for each column."""
    factor, errors = np.eye(1, M + 1)[0], np.eye(M, M + 1, 1)
    return Matrices(
        F=loadings[..., None] * factor + errors,
        G=diagonal(G[..., None] * factor + rho @ errors),
        W=diagonal(W[..., None] * factor + V @ errors),
        V=np.zeros((M, M)),
        **rest,
    )


def anchored(spread, z, A, G, W, rho, sd):
    """The first loading is 1, and the others are not centred."""
    loadings = np.eye(M)[0] + (0.5 + spread[..., None] * z) @ np.eye(M - 1, M, 1)
    return with_own_errors(loadings, G, W, rho, sd**2, A=A, C0="stationary")


def hierarchical(spread, F, A, beta, G, W, rho, V):
    A = A[..., None, :] + X[:, :1] * beta[..., None, :]
    start = {"m0": np.eye(M + 1)[0], "C0": np.diag(np.linspace(0.5, 2, M + 1))}
    return with_own_errors(F, G, W, rho, V, A=A, time_varying=("A",), **start)


def diffuse(F, A, V, G, c, W):
    """The law of `declare_diffuse`, whose last columns give θ_1 a standard normal prior."""
    later = (np.arange(T) > 0)[:, None, None]
    return Matrices(
        F=F,
        A=A,
        V=diagonal(V),
        G=G[..., None, :, :] * later,
        W=np.where(later, W[..., None, :, :], EYE),
        c=c[..., None, :] * later[..., 0],
        time_varying=("G", "W", "c"),
    )


def declare_diffuse(data, options, F, A, V, G, c, W):
    seen_once = np.where(np.arange(T)[:, None] == 0, np.zeros(2), np.nan)
    dlm.DLM(
        "y",
        F=pm.math.concatenate([F, EYE]),
        G=G,
        V=diagonal(pm.math.concatenate([V, np.ones(2)])),
        W=W,
        A=padded(A - data, M + 2),
        c=c,
        C0="diffuse",
        time_varying=("A",),
        observed=np.c_[options["observed"], seen_once],
    )


def ordered(F, V):
    return Matrices(F=F, V=diagonal(V), G=0.5 * EYE, W=EYE, C0=EYE)


def switched(included, F, A, V):
    return Matrices(F=F * included[..., None], A=A, V=diagonal(V), G=0.5 * EYE, W=EYE, C0=EYE)


def observed_factor(F, A, V, G, W):
    """The first column is the first factor, without noise."""
    rest = np.eye(M, M - 1, -1)
    F = rest @ F + np.outer(np.eye(M)[0], EYE[0])
    return Matrices(F=F, A=A @ rest.T, V=diagonal(V @ rest.T), G=G, W=W, **proper(2))


def autoregression(tightness, z, c, beta, W):
    G = 0.3 * np.eye(3) + times(tightness, np.outer([1, 0.5, 2], [1, 2, 0.5])) * z
    c = c[..., None, :] + X[:, :1] * beta[..., None, :]
    return Matrices(np.eye(3), G, 0 * K3, W, c=c, time_varying=("c",), **proper(3))


def minnesota(spread, centre, G, W):
    return Matrices(np.eye(3), G, 0 * K3, W, **proper(3))


SHRINKAGE = 0.5 * np.outer([1, 0.5, 2], [1, 2, 0.5]) ** 0.5


def around_centre():
    def declare(name):
        model = pm.modelcontext(None)
        return pm.Normal(name, model["centre"] * np.eye(3), model["spread"] * SHRINKAGE)

    return replace(normal(shape=(3, 3)), declare=declare)


def shrink(spread, centre, G, W):
    return {"G": times(centre, np.eye(3)) + times(np.exp(spread), SHRINKAGE) * G}


def stationary_autoregression(G, c, W):
    return Matrices(F=np.eye(2, 4), V=0 * EYE, **companion(G, W, c), C0="stationary")


def coarse_autoregression(G, c, W):
    F = np.array([[0.5, 0, 0.5, 0], [0, 1, 0, 0]])
    return Matrices(F=F, V=0 * EYE, **companion(G, W, c, p=4), **proper(4))


def persistent(c, W):
    """Most of what short data say of c and W comes through the start."""
    return Matrices(F=EYE, V=0 * EYE, G=0.95 * EYE, W=W, c=c, C0="stationary")


def log_normal(shape=()):
    return Prior(
        lambda name: pm.LogNormal(name, -0.3, 0.5, shape=shape),
        lambda rng, n: rng.normal(-0.3, 0.5, (n, *shape)),
    )


def indicators(size):
    return Prior(
        lambda name: pm.Bernoulli(name, 0.8, shape=size),
        lambda rng, n: rng.binomial(1, 0.8, (n, size)),
        np.asarray,
    )


def correlated(size):
    cov = linalg.toeplitz(0.7 ** np.arange(size))
    return Prior(
        lambda name: pm.MvNormal(name, np.ones(size), cov),
        lambda rng, n: rng.multivariate_normal(np.ones(size), cov, n),
        np.asarray,
    )


def centred(size):
    """Its sd is the variable "spread", by which the case's `link` multiplies the draws."""
    return replace(
        normal(shape=(size,)),
        declare=lambda name: pm.Normal(name, 0, pm.modelcontext(None)["spread"], shape=size),
    )


def increasing_rows():
    """Positive pairs in order. The first coordinate of each scales both of its values."""

    def declare(name):
        transform = transforms.Chain([transforms.log, transforms.ordered])
        initial = np.tile([0.5, 1.0], (M, 1))
        return pm.LogNormal(
            name, 0, 0.7, shape=(M, 2), default_transform=transform, initval=initial
        )

    def draw(rng, n):
        low, high = np.moveaxis(np.sort(rng.normal(0, 0.7, (n, M, 2))), -1, 0)
        return np.stack([low, np.log(high - low)], -1)

    def backward(u):
        return np.exp(u[..., :1] + np.exp(u[..., 1:]) * [0, 1])

    return Prior(declare, draw, backward)


COLUMNS = {"A": normal(0.5, 1, (M,)), "V": inverse_gamma(1.0, (M,))}
LOADINGS = normal(0.3, 1, (M, 2))
DYNAMICS = {"G": normal(0.2, 0.3, (2, 2)), "c": normal(0.2, 0.5, (2,))}
TWO_LAGS = DYNAMICS | {"G": normal(0.05, 0.35, (2, 4))}
OWN_ERRORS = {"G": uniform(-0.5, 0.95), "W": inverse_gamma(), "rho": uniform(-0.9, 0.9, (M,))}
GIBBS = {"regression", "variance"}
EVERY_OTHER = tuple((t, 0) for t in range(0, T, 2))

CASES = {
    "free": case(free, GIBBS | WITH_X, states=True, F=LOADINGS, **COLUMNS, **DYNAMICS),
    "lags": case(
        lagged,
        {*GIBBS, *WITH_X, "covariance"},
        F=LOADINGS,
        W=inverse_wishart(2),
        **COLUMNS,
        **TWO_LAGS,
    ),
    "coarse": case(
        coarse,
        {*GIBBS, *WITH_X, "covariance"},
        gaps=(*EVERY_OTHER, (3, 1), (6, 3)),
        F=laplace((M, 2)),
        A=laplace((M,)),
        V=gamma((M,)),
        G=DYNAMICS["G"],
        W=lkj(),
    ),
    "triangular": case(
        triangular,
        {*GIBBS, *WITH_X, "slice"},
        top=log_normal((2,)),
        below=LOADINGS,
        G=uniform(-0.5, 0.95, (2,)),
        W=inverse_gamma(shape=(2,)),
        **COLUMNS,
    ),
    "anchored": case(
        anchored,
        {*GIBBS, "slice", "shift", "scale", "reflection"},
        spread=log_normal(),
        z=normal(shape=(M - 1,)),
        A=COLUMNS["A"],
        sd=log_normal((M,)),
        **OWN_ERRORS,
    ),
    "hierarchical": case(
        hierarchical,
        {"regression", "slice", "shift", "scale", "reflection", "spread"},
        link=lambda spread, F, **_: {"F": np.exp(spread)[:, None] * F},
        spread=log_normal(),
        F=centred(M),
        A=correlated(M),
        beta=normal(shape=(M,)),
        V=COLUMNS["V"],
        **OWN_ERRORS,
    ),
    "diffuse": case(
        diffuse,
        {*GIBBS, *WITH_X, "covariance"},
        declare=declare_diffuse,
        F=LOADINGS,
        W=inverse_wishart(2),
        **COLUMNS,
        **DYNAMICS,
    ),
    "ordered": case(ordered, GIBBS, F=increasing_rows(), V=COLUMNS["V"]),
    "observed factor": case(
        observed_factor,
        {*GIBBS, "covariance"} | WITH_X - {"rotation", "swap"},
        F=normal(0.3, 1, (M - 1, 2)),
        A=normal(shape=(M - 1,)),
        V=inverse_gamma(1.0, (M - 1,)),
        G=DYNAMICS["G"],
        W=inverse_wishart(2),
    ),
    "VAR": case(
        autoregression,
        {"grid", "regression", "covariance"},
        gaps=(*GAPS, (3, 2)),
        tightness=log_normal(),
        z=normal(0, 0.3, (3, 3)),
        c=normal(0.2, 0.5, (3,)),
        beta=normal(shape=(3,)),
        W=inverse_wishart(3),
    ),
    "Minnesota": case(
        minnesota,
        {"grid", "covariance", "spread"},
        link=shrink,
        spread=log_normal(),
        centre=normal(0.3, 0.3),
        G=around_centre(),
        W=inverse_wishart(3),
    ),
    "stationary VAR": case(
        stationary_autoregression,
        {"grid", "covariance"},
        W=inverse_wishart(2),
        **TWO_LAGS,
    ),
    "coarse VAR": case(
        coarse_autoregression,
        {"regression", "covariance"},
        gaps=(*EVERY_OTHER, (3, 1)),
        W=lkj(),
        **DYNAMICS,
    ),
    "persistent": case(
        persistent,
        {"regression", "covariance"},
        gaps=LATE,
        c=DYNAMICS["c"],
        W=inverse_wishart(2),
    ),
}
CASES["persistent grid"] = replace(CASES["persistent"], moves={"grid", "covariance"})
CASES["another step's indicators"] = replace(
    case(switched, GIBBS | WITH_X, included=indicators(M), F=LOADINGS, **COLUMNS),
    updated=("F", "A", "V"),
)
CASES["CoefficientGibbs"] = replace(
    CASES["lags"],
    sampler=dlm.CoefficientGibbs,
    updated=("F", "A", "G", "c"),
    moves={"regression", *WITH_X},
)
CASES["DistErrorGIS"] = replace(
    CASES["lags"],
    sampler=dlm.DistErrorGIS,
    updated=("V", "W"),
    moves={"variance", "covariance"},
    states=True,
)


@cache
def trial(name):
    return Trial(CASES[name])


# Changes to the fields of a task.


def with_backups(fields, trial):
    """As if tuning had seen the proposal fail, so that slice updates follow it."""
    return {"acceptance": np.zeros(1)} if hasattr(fields, "acceptance") else {}


def without_backups(fields, trial):
    return {"acceptance": np.ones(1)} if hasattr(fields, "acceptance") else {}


def with_choice(fields, trial):
    """Collapsed updates of the first coordinate of each variable."""
    if not hasattr(fields, "chosen"):
        return {}
    places = [c.node.index for c in trial.machine.problem.coordinates if c.position == 0]
    chosen = np.full_like(fields.chosen, -1)
    chosen[: len(places)] = places
    # Every other one has a proposal, which is off its centre. The rest get slice updates.
    scales = np.arange(len(chosen)) % 2 * 0.7
    proposals = {"centres": np.full_like(scales, 0.4), "scales": scales, "acceptance": 1 + scales}
    return {"chosen": chosen, "widths": np.full_like(fields.widths, 4), "period": 1, **proposals}


@pytest.mark.parametrize("name", CASES)
def test_a_sweep(name):
    assert set(map(move_of, trial(name).tasks)) - {None, "collapsed"} == CASES[name].moves
    trial(name).check(changes=[without_backups])


@pytest.mark.parametrize("name", [name for name, x in CASES.items() if x.moves & WITH_X])
def test_the_moves_of_x_alone(name):
    trial(name).check(WITH_X)


@pytest.mark.parametrize("name", ["lags", "coarse", "anchored", "stationary VAR"])
def test_the_slice_updates_that_back_proposals_up(name):
    trial(name).check(changes=[with_backups], sweeps=2)


def in_density(**changes):
    """A change to the density that a task evaluates. A value may be a function of the old one."""

    def change(fields, trial):
        if hasattr(fields, "axes"):
            return {"axes": fields.axes._replace(**change(fields.axes, trial))}
        name = "remainder" if hasattr(fields, "remainder") else "conditional"
        density = getattr(fields, name)
        new = {key: x(getattr(density, key)) if callable(x) else x for key, x in changes.items()}
        return {name: density._replace(**new)}

    return change


def changed(name, function):
    return lambda fields, trial: {name: function(getattr(fields, name))}


def emptied(array):
    return array[:0].copy()


def zeros_in(name):
    """Places that hold 0, in place of a field's."""
    return lambda fields, trial: {
        name: np.full_like(getattr(fields, name), trial.machine.tape.register(0.0))
    }


def with_double_pull_on_A(fields, trial):
    of_A = [c.node.index for c in trial.machine.problem.coordinates if c.variable.name == "A"]
    pulls = fields.pulls.copy()
    pulls[np.isin(fields.coordinates[pulls[:, 0]], of_A), 3] *= 2
    return {"pulls": pulls}


def without_any_start(fields, trial):
    return NO_START(fields, trial) | {"keeps_start_law": False}


def with_prior_alone(fields, trial):
    nodes = [c.node for c in trial.machine.problem.coordinates]
    return {"density": table([trial.machine.density(nodes, [])])}


NO_START = in_density(has_start=False)
NO_PRIOR = in_density(terms=emptied)
NO_COLUMNS = in_density(columns=emptied)
NO_TRANSITIONS = in_density(has_transitions=False)
EXPONENT = changed("exponent", partial(np.add, 1.0))

# The case, the move, and what is wrong with it.
FAULTS = {
    "regression without the prior's slope": ("free", "regression", zeros_in("gradient")),
    "grid without the start": ("persistent grid", "grid", NO_START),
    "regression without a Laplace prior": ("coarse", "regression", NO_PRIOR),
    "regression on a wrong regressor": (
        "hierarchical",
        "regression",
        changed("known", lambda x: x[:, ::-1].copy()),
    ),
    "regression without the start": ("persistent", "regression", NO_START),
    "grid without the prior's slope": ("VAR", "grid", zeros_in("gradient")),
    "grid with wrong units": ("VAR", "grid", changed("slopes", lambda x: x[::-1].copy())),
    "variance with a wrong power": ("anchored", "variance", changed("power", lambda x: x / 2)),
    "variance without its prior": ("free", "variance", NO_PRIOR),
    "covariance without the start": ("persistent", "covariance", NO_START),
    "covariance without an LKJ prior": ("coarse VAR", "covariance", NO_PRIOR),
    "slice without its column": ("anchored", "slice", NO_COLUMNS),
    "collapsed update without the likelihood": ("free", "collapsed", with_prior_alone),
    "shift without the start": ("free", "shift", without_any_start),
    "shift that A outruns": ("lags", "shift", with_double_pull_on_A),
    "shift without a column": ("diffuse", "shift", NO_COLUMNS),
    "scale's exponent": ("free", "scale", EXPONENT),
    "scale's exponent with a covariance": ("lags", "scale", EXPONENT),
    "scale's exponent with logarithms": ("triangular", "scale", EXPONENT),
    "scale's exponent with a diffuse start": ("diffuse", "scale", EXPONENT),
    "scale with a wrong power": ("triangular", "scale", changed("powers", lambda x: x / 2)),
    "scale without the fixed loading": ("anchored", "scale", NO_COLUMNS),
    "shear without a column": ("diffuse", "shear", NO_COLUMNS),
    "shear without the transitions": ("triangular", "shear", NO_TRANSITIONS),
    "rotation without the prior": ("lags", "rotation", NO_PRIOR),
    "rotation without the start": ("free", "rotation", NO_START),
    "reflection without a column": ("triangular", "reflection", NO_COLUMNS),
    "swap without the prior and the start": ("free", "swap", NO_START, NO_PRIOR),
    "swap without a column": ("triangular", "swap", NO_COLUMNS),
    "spread without the transitions": ("Minnesota", "spread", NO_TRANSITIONS),
    "spread without its columns": ("hierarchical", "spread", NO_COLUMNS),
}


def run_alone(name, move, *faults):
    return largest(trial(name).errors({move}, [without_backups, with_choice, *faults], sweeps=4))


@pytest.mark.parametrize(("name", "move"), dict.fromkeys(x[:2] for x in FAULTS.values()))
def test_a_move_alone(name, move):
    assert run_alone(name, move) < THRESHOLD


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_term_is_noticed(fault):
    assert run_alone(*FAULTS[fault]) > THRESHOLD
