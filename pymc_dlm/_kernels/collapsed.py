"""Metropolis moves on a block of coordinates, with the states integrated out."""

import math
from typing import NamedTuple

import numpy as np

from .jit import Array, Indices, inline, inline_record, kernel
from .tasks import FAILED, call
from .updates import ADAPTATION, DENSITY, REFRESH, accepts

# The entries of `Block.tuning`.
WALK_SCALE, LEAP_SIZE, RECORDED, JUMPS, LANDINGS, JUMPS_PER_SWEEP = range(6)

FIRST_WARPED = 5


class Mixture(NamedTuple):
    """A mixture of Student t distributions. Components with no weight are not in use.

    Those from FIRST_WARPED on are for the Box–Cox transform c + (exp(λ(z − c)) − 1) / λ of each
    coordinate. That follows the long tail of a variance's logarithm, where a chain would stick.
    """

    weight: Array  # (K,)
    nu: Array  # (K,)
    mean: Array  # (K, d)
    root: Array  # (K, d, d) lower Cholesky factors of the scale matrices
    inverse_root: Array  # (K, d, d)
    constant: Array  # (K,) the log of the weight times the normalising constant
    warp: Array  # (2, d) c and λ


class Block(NamedTuple):
    """Coordinates that move together. `tasks` is as in `Update`."""

    x: Array
    coordinates: Indices
    tasks: Indices
    proposal: Mixture
    metric: Array  # (d, d) the lower Cholesky factor of the covariance within a mode
    tuning: Array
    history: Array  # (capacity, d) a ring of the points visited in tuning
    known: Array  # (1,) the log density at x, or NaN
    keeps_density: bool  # whether nothing else moves x between two visits
    scratch: Array  # (4, d)
    status: Array


@inline
def distance_squared(inverse_root: Array, mean: Array, k: int, z: Array) -> float:
    total = 0.0
    for i in range(len(z)):
        entry = 0.0
        for j in range(i + 1):
            entry += inverse_root[k, i, j] * (z[j] - mean[k, j])
        total += entry * entry
    return total


@inline
def _unwarp(warp: Array, z: Array) -> bool:
    """Undo the transform in place, and say whether z was in its range."""
    inside = True
    for j in range(len(z)):
        centre, power = warp[0, j], warp[1, j]
        if power != 0:
            z[j] = centre + math.log1p(power * (z[j] - centre)) / power
            inside &= math.isfinite(z[j])
    return inside


@kernel
def _mixture_logpdf(mixture: Mixture, z: Array, warped: Array) -> float:
    jacobian, top, total = 0.0, -1e300, 0.0
    for j in range(len(z)):
        centre, power = mixture.warp[0, j], mixture.warp[1, j]
        exponent = min(power * (z[j] - centre), 200.0)
        warped[j] = centre + math.expm1(exponent) / power if power != 0 else z[j]
        jacobian += exponent
    for k in range(len(mixture.weight)):
        if mixture.weight[k] > 0:
            nu, point = mixture.nu[k], z if k < FIRST_WARPED else warped
            distance = distance_squared(mixture.inverse_root, mixture.mean, k, point)
            term = mixture.constant[k] - 0.5 * (nu + len(z)) * math.log(1 + distance / nu)
            term += 0.0 if k < FIRST_WARPED else jacobian
            if term > top:
                top, total = term, 1 + total * math.exp(top - term)
            else:
                total += math.exp(term - top)
    return top + math.log(total)


@inline
def _scatter(rng: np.random.Generator, centre: Array, root: Array, scale: float, z: Array) -> None:
    """z = centre + scale · root · (standard normals)."""
    for i in range(len(z)):
        z[i] = centre[i]
    for j in range(len(z)):
        normal = scale * rng.standard_normal()
        for i in range(j, len(z)):
            z[i] += root[i, j] * normal


@inline_record
def density_at(block: Block, tasks: Indices, z: Array, rng: np.random.Generator) -> float:
    """Put z into the registers and run the first of `tasks`."""
    x, coordinates = block.x, block.coordinates
    for j in range(len(z)):
        x[coordinates[j]] = z[j]
    return call(tasks, DENSITY, rng)


@inline_record
def _enter(block: Block, z: Array) -> None:
    for j in range(len(z)):
        z[j] = block.x[block.coordinates[j]]


@inline_record
def leave(block: Block, z: Array, logp: float, rng: np.random.Generator) -> None:
    for j in range(len(z)):
        block.x[block.coordinates[j]] = z[j]
    call(block.tasks, REFRESH, rng)
    block.known[0] = logp if block.keeps_density else math.nan


def jump_and_walk(block: Block, rng: np.random.Generator) -> float:
    """Task: independence steps from the fitted mixture, then a random walk that cannot stick."""
    proposal, tuning, status, tasks = block.proposal, block.tuning, block.status, block.tasks
    z, candidate, warped = block.scratch[0], block.scratch[1], block.scratch[2]
    _enter(block, z)
    logp = block.known[0] if not math.isnan(block.known[0]) else call(tasks, DENSITY, rng)
    if logp == -math.inf:
        return FAILED

    jumps, logq = int(tuning[JUMPS_PER_SWEEP]), _mixture_logpdf(proposal, z, warped)
    for n in range(jumps + 1):
        if n < jumps:
            k, u = 0, rng.random()
            while k < len(proposal.weight) - 1 and u >= proposal.weight[k]:
                u -= proposal.weight[k]
                k += 1
            stretch = math.sqrt(0.5 * proposal.nu[k] / rng.standard_gamma(0.5 * proposal.nu[k]))
            _scatter(rng, proposal.mean[k], proposal.root[k], stretch, candidate)
            inside = k < FIRST_WARPED or _unwarp(proposal.warp, candidate)
            new_logq = _mixture_logpdf(proposal, candidate, warped)
        else:
            # Steps of many sizes get out of narrow necks and across plateaus.
            scale = tuning[WALK_SCALE] * math.exp(0.7 * rng.standard_normal())
            _scatter(rng, z, block.metric, scale, candidate)
            new_logq, inside = logq, True
        new_logp = density_at(block, tasks, candidate, rng) if inside else -math.inf
        accepted = accepts(new_logp - logp + logq - new_logq, status, rng)
        if accepted:
            z, candidate, logp, logq = candidate, z, new_logp, new_logq
        if status[ADAPTATION] > 0 and n < jumps:
            tuning[JUMPS] += 1
            tuning[LANDINGS] += accepted
        elif status[ADAPTATION] > 0:
            tuning[WALK_SCALE] *= math.exp(status[ADAPTATION] * (accepted - 0.3))
    if status[ADAPTATION] > 0:
        row = int(tuning[RECORDED]) % len(block.history)
        for j in range(len(z)):
            block.history[row, j] = z[j]
        tuning[RECORDED] += 1
    leave(block, z, logp, rng)
    return 0.0


def forget_density(block: Block, rng: np.random.Generator) -> float:
    """Task: note that something else has moved the block."""
    block.known[0] = math.nan
    return 0.0


class Flow(NamedTuple):
    """A block with a task that gives its density and adds its gradient to `adjoint`."""

    block: Block
    slope: Indices
    adjoint: Array


@inline_record
def _force(flow: Flow, z: Array, force: Array, rng: np.random.Generator) -> float:
    """The log density at z, and its gradient in the metric's coordinates."""
    block, adjoint = flow.block, flow.adjoint
    for coordinate in block.coordinates:
        adjoint[coordinate] = 0.0
    logp = density_at(block, flow.slope, z, rng)
    force.fill(0.0)
    for i in range(len(z)):
        for j in range(i + 1):
            force[j] += block.metric[i, j] * adjoint[block.coordinates[i]]
    return logp


def hamiltonian(flow: Flow, rng: np.random.Generator) -> float:
    """Task: one Hamiltonian trajectory, of a random length near a quarter period."""
    block = flow.block
    metric, tuning, status, scratch = block.metric, block.tuning, block.status, block.scratch
    z, candidate, momentum, force = scratch[0], scratch[1], scratch[2], scratch[3]
    _enter(block, z)
    _enter(block, candidate)
    logp = new_logp = _force(flow, z, force, rng)
    log_ratio = -logp
    for j in range(len(z)):
        momentum[j] = rng.standard_normal()
        log_ratio += 0.5 * momentum[j] ** 2
    size = tuning[LEAP_SIZE] * math.exp(0.3 * rng.standard_normal())
    for _ in range(1 + int(min((1 + 1.5 * rng.random()) / size, 127.0))):
        for i in range(len(z)):
            momentum[i] += 0.5 * size * force[i]
            for j in range(i + 1):
                candidate[i] += size * metric[i, j] * momentum[j]
        new_logp = _force(flow, candidate, force, rng)
        for i in range(len(z)):
            momentum[i] += 0.5 * size * force[i]
        if new_logp == -math.inf:
            break
    log_ratio += new_logp
    for j in range(len(z)):
        log_ratio -= 0.5 * momentum[j] ** 2
    if accepts(log_ratio, status, rng):
        z, logp = candidate, new_logp
    chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    tuning[LEAP_SIZE] *= math.exp(3 * status[ADAPTATION] * (chance - 0.8))
    leave(block, z, logp, rng)
    return 0.0
