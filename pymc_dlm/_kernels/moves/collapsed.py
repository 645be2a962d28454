"""Metropolis moves on a block of coordinates, with the states integrated out."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import copy
from ..runtime.jit import Array, Indices, inline, inline_counted, kernel
from ..runtime.tasks import FAILED, call
from .mixture import Mixture, propose, scatter
from .surrogate import Surrogate, chance_of_walking, screen
from .updates import ADAPTATION, DENSITY, REFRESH, accepts

# The entries of `Block.tuning`.
WALK_SCALE = 0  # the size of a random-walk move, in units of the metric
LEAP_SIZE = 1  # the same for a leapfrog move
STORED = 2  # the number of rows written to `history`
JUMPS = 3  # the jumps proposed since the last fit
LANDINGS = 4  # how many of those were accepted
JUMPS_PER_SWEEP = 5
ANTITHETIC = 6  # whether jumps are mirrored; see `propose`
SCREENED = 7  # whether jumps come from the surrogate; see `screen`
TRIED = 8  # the number of rows written to `trials`
PAUSED = 9  # whether a sweep in tuning does nothing
ABANDONED = 10  # whether the surrogate was given up
TUNING_SIZE = 11

# The share of antithetic sweeps that also make a random-walk move.
_WALKING = 0.125
# The share of screened sweeps that jump without the screen.
_UNSCREENED = 0.03
# The chances that a screened sweep has to walk.
_CHANCES = 6
# The acceptance rates at which tuning aims.
_WALK_TARGET = 0.3
_LEAP_TARGET = 0.8


class Block(NamedTuple):
    """Coordinates that move together. `tasks` is as in `Update`."""

    x: Array  # the registers
    coordinates: Indices  # (d,) positions in x
    tasks: Indices
    proposal: Mixture
    metric: Array  # (d, d) the lower Cholesky factor of the covariance within a mode
    tuning: Array
    history: Array  # (capacity, d + 1) a ring of tuning's points, each with its log density
    trials: Array  # the same for all of tuning's proposals; empty if the density is cheap
    surrogate: Surrogate
    known: Array  # (1,) the log density at x, or NaN
    keeps_density: bool  # whether nothing else moves x between two visits
    scratch: Array  # (4, d)
    status: Array  # the chain's; see `updates`


@inline_counted
def density_at(block: Block, tasks: Indices, z: Array, rng: np.random.Generator) -> float:
    """Put z into the registers and run the first of `tasks`."""
    x, coordinates = block.x, block.coordinates
    for j in range(len(z)):
        x[coordinates[j]] = z[j]
    return call(tasks, DENSITY, rng)


@inline_counted
def _enter(block: Block, z: Array) -> None:
    """Read the block's coordinates from the registers into z."""
    for j in range(len(z)):
        z[j] = block.x[block.coordinates[j]]


@inline_counted
def leave(block: Block, z: Array, logp: float, rng: np.random.Generator) -> None:
    """End a move at z, whose log density is `logp`, and bring the registers up to date."""
    for j in range(len(z)):
        block.x[block.coordinates[j]] = z[j]
    call(block.tasks, REFRESH, rng)
    block.known[0] = logp if block.keeps_density else math.nan


@inline
def _store(ring: Array, tuning: Array, counter: int, z: Array, logp: float) -> None:
    """Add z and its log density to a ring, whose rows `tuning[counter]` counts."""
    row = int(tuning[counter]) % len(ring)
    for j in range(len(z)):
        ring[row, j] = z[j]
    ring[row, len(z)] = logp
    tuning[counter] += 1


@kernel
def _walk_where_stuck(
    block: Block, z: Array, candidate: Array, logp: float, rng: np.random.Generator
) -> float:
    """Random-walk moves, each tried with a chance that follows the point. Returns the density."""
    chance = chance_of_walking(block.surrogate, block.proposal, z, logp)
    for _ in range(_CHANCES):
        if rng.random() < chance:
            scale = block.tuning[WALK_SCALE] * math.exp(0.7 * rng.standard_normal())
            scatter(rng, z, block.metric, scale, candidate)
            new_logp = density_at(block, block.tasks, candidate, rng)
            if block.status[ADAPTATION] > 0:
                _store(block.trials, block.tuning, TRIED, candidate, new_logp)
            new_chance = chance_of_walking(block.surrogate, block.proposal, candidate, new_logp)
            if accepts(new_logp - logp + math.log(new_chance / chance), block.status, rng):
                copy(candidate, z)
                logp, chance = new_logp, new_chance
    return logp


@inline
def _learn(tuning: Array, rate: float, is_jump: bool, accepted: bool) -> None:
    """In tuning, count a jump, or adapt the size of the random walk."""
    if rate > 0 and is_jump:
        tuning[JUMPS] += 1
        tuning[LANDINGS] += accepted
    elif rate > 0:
        tuning[WALK_SCALE] *= math.exp(rate * (accepted - _WALK_TARGET))


def jump_and_walk(block: Block, rng: np.random.Generator) -> float:
    """Task: jumps proposed by the fitted mixture, then a random walk that cannot stick."""
    proposal, tuning, status, tasks = block.proposal, block.tuning, block.status, block.tasks
    z, candidate, warped = block.scratch[0], block.scratch[1], block.scratch[2:]
    if status[ADAPTATION] > 0 and tuning[PAUSED]:
        return 0.0
    _enter(block, z)
    logp = block.known[0] if not math.isnan(block.known[0]) else call(tasks, DENSITY, rng)
    if logp == -math.inf:
        return FAILED

    is_antithetic = tuning[ANTITHETIC] > 0
    is_screened = tuning[SCREENED] > 0
    jumps = 1 if is_antithetic or is_screened else int(tuning[JUMPS_PER_SWEEP])
    walks = not is_screened and (not is_antithetic or rng.random() < _WALKING)
    for n in range(jumps + 1 if walks else jumps):
        if n < jumps and is_screened and rng.random() > _UNSCREENED:
            hastings = screen(rng, proposal, block.surrogate, z, candidate)
        elif n < jumps:
            hastings = propose(rng, proposal, is_antithetic, z, candidate, warped)
        else:
            # Moves of many sizes get out of narrow necks and across plateaus.
            scale = tuning[WALK_SCALE] * math.exp(0.7 * rng.standard_normal())
            scatter(rng, z, block.metric, scale, candidate)
            hastings = 0.0
        new_logp = -math.inf
        if hastings > -math.inf:
            new_logp = density_at(block, tasks, candidate, rng)
            if status[ADAPTATION] > 0 and len(block.trials):
                _store(block.trials, tuning, TRIED, candidate, new_logp)
        accepted = accepts(new_logp - logp + hastings, status, rng)
        if accepted:
            z, candidate, logp = candidate, z, new_logp
        _learn(tuning, status[ADAPTATION], n < jumps, accepted)
    if is_screened:
        logp = _walk_where_stuck(block, z, candidate, logp, rng)
    if status[ADAPTATION] > 0:
        _store(block.history, tuning, STORED, z, logp)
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


@inline_counted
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
    tuning[LEAP_SIZE] *= math.exp(3 * status[ADAPTATION] * (chance - _LEAP_TARGET))
    leave(block, z, logp, rng)
    return 0.0
