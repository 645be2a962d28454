"""Metropolis moves on a block of coordinates, with the states integrated out."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, Indices, inline_record
from ..runtime.tasks import FAILED, call
from .mixture import Mixture, propose, scatter
from .updates import ADAPTATION, DENSITY, REFRESH, accepts

# The entries of `Block.tuning`.
WALK_SCALE, LEAP_SIZE, RECORDED, JUMPS, LANDINGS, JUMPS_PER_SWEEP, ANTITHETIC = range(7)

# The share of antithetic sweeps that also take a random-walk step.
_WALKING = 0.125


class Block(NamedTuple):
    """Coordinates that move together. `tasks` is as in `Update`."""

    x: Array
    coordinates: Indices
    tasks: Indices
    proposal: Mixture
    metric: Array  # (d, d) the lower Cholesky factor of the covariance within a mode
    tuning: Array
    history: Array  # (capacity, d + 1) a ring of tuning's points, each with its log density
    known: Array  # (1,) the log density at x, or NaN
    keeps_density: bool  # whether nothing else moves x between two visits
    scratch: Array  # (4, d)
    status: Array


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
    """Task: jumps proposed by the fitted mixture, then a random walk that cannot stick."""
    proposal, tuning, status, tasks = block.proposal, block.tuning, block.status, block.tasks
    z, candidate, warped = block.scratch[0], block.scratch[1], block.scratch[2:]
    _enter(block, z)
    logp = block.known[0] if not math.isnan(block.known[0]) else call(tasks, DENSITY, rng)
    if logp == -math.inf:
        return FAILED

    is_antithetic = tuning[ANTITHETIC] > 0
    jumps = 1 if is_antithetic else int(tuning[JUMPS_PER_SWEEP])
    walks = not is_antithetic or rng.random() < _WALKING
    for n in range(jumps + walks):
        if n < jumps:
            hastings = propose(rng, proposal, is_antithetic, z, candidate, warped)
        else:
            # Steps of many sizes get out of narrow necks and across plateaus.
            scale = tuning[WALK_SCALE] * math.exp(0.7 * rng.standard_normal())
            scatter(rng, z, block.metric, scale, candidate)
            hastings = 0.0
        new_logp = density_at(block, tasks, candidate, rng) if hastings > -math.inf else -math.inf
        accepted = accepts(new_logp - logp + hastings, status, rng)
        if accepted:
            z, candidate, logp = candidate, z, new_logp
        if status[ADAPTATION] > 0 and n < jumps:
            tuning[JUMPS] += 1
            tuning[LANDINGS] += accepted
        elif status[ADAPTATION] > 0:
            tuning[WALK_SCALE] *= math.exp(status[ADAPTATION] * (accepted - 0.3))
    if status[ADAPTATION] > 0:
        row = int(tuning[RECORDED]) % len(block.history)
        for j in range(len(z)):
            block.history[row, j] = z[j]
        block.history[row, len(z)] = logp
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
