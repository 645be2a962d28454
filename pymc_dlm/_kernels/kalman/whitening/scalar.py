"""The passes of `general` for one state, one column and constant F, G, W and c."""

import math

import numpy as np

from ...linalg.dense import at
from ...runtime.jit import Array, inline
from ..system import is_diffuse
from .general import Whitening, open_whitening


@inline
def _scalars(F: Array, G: Array, c: Array, loads: Array) -> tuple[float, float, float, float]:
    return F[0, 0, 0], G[0, 0, 0], c[0, 0], loads[0, 0, 0]


def factor_scalar(white: Whitening, rng: np.random.Generator) -> float:
    """Task: as `factor_general`."""
    system, first, h, b = white.system, white.first, white.h, white.b
    if not open_whitening(system, white.anchor, white.noisy, (white.origin, first, white.loads)):
        return -math.inf
    f, g, c, load = _scalars(system.F, system.G, system.c, white.loads)
    A = system.A
    gain, centre, scale = white.gain, white.centre, white.scale
    Omega, omega, prior, log_det, det = 0.0, 0.0, 1.0, 0.0, 1.0
    for back in range(len(h)):
        t = np.uint64(len(h) - 1 - back)
        if t == 0:
            load = first[0, 0]
            prior = 0.0 if is_diffuse(system.start[0]) else 1.0
        Omega += h[t] * f * f
        omega += f * (b[t] - h[t] * A[t if len(A) > 1 else np.uint64(0), 0])
        variance = 1 / (prior + load * load * Omega)
        gain[t, 0], centre[t] = variance * load * Omega, variance * load * omega
        scale[t], det = math.sqrt(variance), det * variance
        if not 1e-100 < det < 1e100:
            log_det, det = log_det + math.log(det), 1.0
        Omega, omega = g * g * Omega * variance, g * (omega - c * Omega) * variance
    log_det += math.log(det)
    return 0.5 * log_det if math.isfinite(log_det) else -math.inf


def build_scalar(white: Whitening, rng: np.random.Generator) -> float:
    """Task: as `build_general`."""
    system, z, u, x = white.system, white.z, white.u, white.x
    f, g, c, load = _scalars(system.F, system.G, system.c, white.loads)
    A = system.A
    gain, centre, scale = white.gain, white.centre, white.scale
    u[0] = centre[0] - gain[0, 0] * white.origin[0] + scale[0] * z[0]
    theta = white.origin[0] + white.first[0, 0] * u[0]
    x[0] = A[0, 0] + f * theta
    for t in range(1, len(x)):
        # In this form each state waits on the last for one operation only.
        free = centre[t] + scale[t] * z[t] - gain[t, 0] * c
        slope = gain[t, 0] * g
        u[t], theta = free - slope * theta, (c + load * free) + (g - load * slope) * theta
        x[t] = A[at(A, t), 0] + f * theta
    return 0.0


def pull_scalar(white: Whitening, rng: np.random.Generator) -> float:
    """Task: as `pull_general`."""
    system, gain, scale, force = white.system, white.gain, white.scale, white.force
    f, g, _, load = _scalars(system.F, system.G, system.c, white.loads)
    pulled = white.pulled
    slope, kept = 0.0, 0.0
    for back in range(len(force)):
        t = np.uint64(len(force) - 1 - back)
        slope = kept * slope + f * force[t]
        kept = g * (1 - load * gain[t, 0])
        pulled[t] = scale[t] * load * slope
    pulled[0] = scale[0] * white.first[0, 0] * slope
    return 0.0
