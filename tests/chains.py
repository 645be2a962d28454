"""Driving steps without `pm.sample`, and judging their draws against independent answers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

import pymc_dlm as dlm

# The suite makes about 10,000 comparisons, and a normal exceeds 5 once in 1.7 million.
THRESHOLD = 5.0

NAMED = {
    name: getattr(dlm, name)
    for name in (
        *("StateSampler", "DistSampler", "ErrorSampler"),
        *("WronglyScaledDistSampler", "WronglyScaledErrorSampler"),
        *("StateDistGIS", "StateErrorGIS", "DistErrorGIS", "TripleGIS"),
        *("MarginalGIS", "JointDistErrorGIS"),
        *("StateDistAlt", "StateErrorAlt", "DistErrorAlt", "TripleAlt", "DoubleSmoother"),
        *("PartialCIS", "FullCIS"),
    )
} | {"PartialCIS-V": lambda *args, **options: dlm.PartialCIS(*args, interweave="V", **options)}


def keys_of(model):
    """Each free variable's key in a point."""
    return {x.name: model.rvs_to_values[x].name for x in model.free_RVs}


def run(step, model, start, draws=4000, tune=300, seed=1):
    """A chain from `start`. Both are by variable name, and on the transformed scale."""
    keys = keys_of(model)
    point = {key: np.asarray(start[name]) for name, key in keys.items()}
    step.set_rng(np.random.default_rng(seed))
    kept = []
    for i in range(-tune, draws):
        if i == 0:
            step.stop_tuning()
        point, _ = step.step(point)
        kept.append(point)
    return {name: np.array([point[key] for point in kept[tune:]]) for name, key in keys.items()}


def esp(x):
    """Effective draws per draw, from the autoregression that AIC prefers."""
    x, n = x - x.mean(), len(x)
    gamma = np.array([x[k:] @ x[: n - k] / n for k in range(int(10 * np.log10(n)) + 1)])
    fits = [(n * np.log(gamma[0]), 1.0)]
    for order in range(1, len(gamma)):
        phi = linalg.solve_toeplitz(gamma[:order], gamma[1 : order + 1])
        noise = gamma[0] - phi @ gamma[1 : order + 1]
        fits.append((n * np.log(noise) + 2 * order, gamma[0] * (1 - phi.sum()) ** 2 / noise))
    return min(fits)[1]


def standard_error(x):
    """Of a chain's mean: the larger of two estimates, since each can miss a slow component."""
    batches = x[: len(x) // 40 * 40].reshape(40, -1).mean(1)
    return max(x.std() / np.sqrt(len(x) * esp(x)), batches.std(ddof=1) / np.sqrt(40))


@dataclass
class Matrices:
    """The arguments of `DLM` as full matrices, with any leading axes.

    C0 is a matrix, "stationary", or None if all states are diffuse. `diffuse` marks some as such.
    """

    F: Any
    G: Any
    V: Any
    W: Any
    m0: Any = 0.0
    C0: Any = None
    A: Any = 0.0
    c: Any = 0.0
    time_varying: tuple = ()
    diffuse: Any = False

    def at(self, name, t):
        x = np.asarray(getattr(self, name), float)
        if name in "Ac":
            return (x[..., t, :] if name in self.time_varying else np.atleast_1d(x))[..., None]
        return x[..., t, :, :] if name in self.time_varying else x

    def start(self):
        """The mean and covariance of θ_0, and which states are diffuse."""
        G, W = self.at("G", 0), self.at("W", 0)
        p = G.shape[-1]
        m0, diffuse = (self.m0 + np.zeros(p))[..., None], self.diffuse | np.zeros(p, bool)
        if self.C0 is None:
            return m0, np.zeros((p, p)), ~diffuse
        if not isinstance(self.C0, str):
            return m0, self.C0, diffuse
        square = np.einsum("...ij,...kl->...ikjl", G, G).reshape(*G.shape[:-2], p * p, p * p)
        C0 = np.linalg.solve(np.eye(p * p) - square, W.reshape(*W.shape[:-2], p * p, 1))
        m0 = np.linalg.solve(np.eye(p) - G, self.at("c", 0) + np.zeros((p, 1)))
        return m0, C0.reshape(*C0.shape[:-2], p, p), diffuse

    def loglik(self, y):
        """The textbook filter on y, (..., T, m), up to a constant. Units must be near 1."""
        mean, cov, diffuse = self.start()
        total = 0.0
        for t in range(y.shape[-2]):
            G = self.at("G", t)
            mean, cov = self.at("c", t) + G @ mean, G @ cov @ G.mT + self.at("W", t)
            cov = cov + np.diag(1e7 * diffuse * (t == 0))
            seen = ~np.isnan(y[..., t, :].reshape(-1, y.shape[-1])[0])
            if seen.any():
                F, V = self.at("F", t), self.at("V", t)
                e = (y[..., t, :, None] - self.at("A", t) - F @ mean)[..., seen, :]
                F, V = F[..., seen, :], V[..., seen, :][..., seen]
                S = F @ cov @ F.mT + V
                if seen.sum() == 1:
                    inverse, log_det = 1 / S, np.log(S[..., 0, 0])
                else:
                    inverse, log_det = np.linalg.inv(S), np.linalg.slogdet(S)[1]
                gain = cov @ F.mT @ inverse
                total = total - 0.5 * (log_det + (e.mT @ inverse @ e)[..., 0, 0])
                kept = np.eye(G.shape[-1]) - gain @ F
                mean, cov = mean + gain @ e, kept @ cov @ kept.mT + gain @ V @ gain.mT
        return total

    def simulate(self, rng, batch, T):
        """θ_1..θ_T and y, for a batch of series."""

        def noise(cov):
            values, vectors = np.linalg.eigh(cov)
            root = vectors * np.sqrt(values * (values > 1e-12 * values[..., -1:]))[..., None, :]
            return root @ rng.normal(size=(*batch, cov.shape[-1], 1))

        m0, C0, _ = self.start()
        theta, states, y = m0 + noise(C0), [], []
        for t in range(T):
            theta = self.at("c", t) + self.at("G", t) @ theta + noise(self.at("W", t))
            states.append(theta[..., 0])
            y.append((self.at("A", t) + self.at("F", t) @ theta + noise(self.at("V", t)))[..., 0])
        return np.stack(states, -2), np.stack(y, -2)


def level_loglik(y, V, W, m0=0.0, C0=None):
    """The local level's log-likelihood, up to a constant. Rows of y may be arrays too."""
    mean, cov, total = m0, C0, 0.0 * V * W
    for value in y:
        cov = None if cov is None else cov + W
        if np.isnan(value).any():
            continue
        if cov is None:
            mean, cov = value, V
        else:
            total = total - 0.5 * (np.log(cov + V) + (value - mean) ** 2 / (cov + V))
            mean, cov = mean + cov / (cov + V) * (value - mean), cov * V / (cov + V)
    return total


class Quadrature:
    """A posterior on a grid. An axis is (low, high), or the values of a discrete variable.

    The grid closes in on where the mass is, and refuses limits that cut any off.
    """

    def __init__(self, log_density, points=None, **axes):
        points = points or {1: 600, 2: 110}.get(len(axes), 42)
        for is_last in (False, True):
            lines = {
                name: np.linspace(*axis, points) if isinstance(axis, tuple) else np.array(axis)
                for name, axis in axes.items()
            }
            grid = np.meshgrid(*lines.values(), indexing="ij", sparse=True)
            self.grid = dict(zip(axes, grid, strict=True))
            with np.errstate(all="ignore"):
                logp = log_density(**self.grid)
            self.weights = np.exp(logp - logp.max())
            self.weights /= self.weights.sum()
            for k, (name, line) in enumerate(lines.items()):
                if isinstance(axes[name], tuple):
                    margin = np.moveaxis(self.weights, k, 0).reshape(points, -1).sum(1)
                    assert not is_last or margin[[0, -1]].max() < 1e-4, f"{name} is cut off"
                    first, last = np.flatnonzero(margin > 1e-6)[[0, -1]]
                    axes[name] = line[max(first - 1, 0)], line[min(last + 1, points - 1)]

    def mean(self, values):
        return (self.weights * values).sum()

    def errors(self, draws):
        """The errors of a chain's moments, in standard errors."""
        units = {}
        for name, x in self.grid.items():
            mean = self.mean(x)
            sd = np.sqrt(self.mean((x - mean) ** 2))
            units[name] = (x - mean) / sd, (draws[name] - mean) / sd
            assert standard_error(units[name][1]) < 0.08, f"{name} mixes too slowly to be judged"
        errors = {}
        for i, (name, pair) in enumerate(units.items()):
            # Squashed products keep rare far draws from spoiling the standard errors.
            squashed = [np.tanh(x / 2) for x in pair]
            moments = {name: pair} | {
                f"{name} * {other}": [
                    x * np.tanh(z / 2) for x, z in zip(squashed, units[other], strict=True)
                ]
                for other in list(units)[i:]
            }
            for label, (exact, drawn) in moments.items():
                errors[label] = (drawn.mean() - self.mean(exact)) / (standard_error(drawn) + 1e-9)
        return errors

    def check(self, draws):
        errors = self.errors(draws)
        assert largest(errors) < THRESHOLD, errors


def largest(errors):
    return np.max(np.abs(list(errors.values())))


def log_inverse_gamma(u, alpha, beta):
    """The log density of u = log x, up to a constant, for an inverse gamma x."""
    return -alpha * u - beta * np.exp(-u)
