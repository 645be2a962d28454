"""Tuning a block's proposal: when its mixture is fitted, and which strategy draws from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...._kernels.moves import fitting
from ...._kernels.moves.collapsed import (
    ABANDONED,
    ANTITHETIC,
    JUMPS,
    LANDINGS,
    LEAP_SIZE,
    SCREENED,
    STORED,
    TUNING_SIZE,
    WALK_SCALE,
    Block,
    jump_and_walk,
)
from ...._kernels.runtime.jit import Array, Indices
from ...._kernels.runtime.tasks import Task, bind, pack, table
from ...._types import Mask
from .antithetic import Antithetic
from .mixtures import MAX_MODES, Sample, empty_mixture, make_sample, set_fitted, set_modes
from .modes import ModeSearch
from .plain import Plain
from .screened import Screened
from .strategy import Stage
from .surrogate import MAX_CENTRES, empty_surrogate

# The tuning draws after which the mixture is fitted again, and those added for a costly density.
_REFITS = frozenset({40, 150, 450, 1500, 4000, 10_000})
_COSTLY_REFITS = frozenset({90, 280, 700})
# A block keeps this many of its tuning points for each dimension, up to a limit.
_HISTORY_PER_DIMENSION = 400
_MAX_HISTORY = 4000
# A refit needs this many points.
_MIN_POINTS = 20
# A tuned slice width is about this many standard deviations.
_SLICE_WIDTH = 3.7
# In more dimensions than this, one plain sweep is too little for a draw.
_MAX_SINGLE_SWEEP = 4


@dataclass(frozen=True)
class BlockTarget:
    """The density of a block of d coordinates, and what else a proposal for it needs."""

    registers: Array
    coordinates: Indices  # (d,) their positions in the registers
    density: Task
    refresh: Task  # brings up to date whatever depends on the coordinates
    known_density: Array | None  # (1,) the chain's last log density, if this block alone sets it
    status: Array  # the chain's rate of adaptation and its tallies
    slice_widths: list[Array]  # (1,) for each coordinate, which the warm-up will have tuned
    prior_update: Task  # a slice update under the prior alone
    supporting_tasks: Callable[[], list[Task]]  # the updates to add where jumps do badly
    is_costly: bool
    is_logged: Mask  # (d,) as for a `Coordinate`, like the next
    levels_off: Mask


def _empty_block(target: BlockTarget) -> Block:
    """The kernel's fields, before anything is fitted."""
    d = len(target.coordinates)
    n_history = min(_HISTORY_PER_DIMENSION * d, _MAX_HISTORY)
    n_trials = MAX_CENTRES if target.is_costly else 0
    known = target.known_density
    return Block(
        x=target.registers,
        coordinates=target.coordinates,
        tasks=table([target.density, target.refresh]),
        proposal=empty_mixture(d),
        metric=np.eye(d),
        tuning=np.zeros(TUNING_SIZE),
        history=np.zeros((n_history, d + 1)),
        trials=np.zeros((n_trials, d + 1)),
        surrogate=empty_surrogate(target.levels_off, n_trials),
        known=np.full(1, np.nan) if known is None else known,
        keeps_density=known is not None,
        scratch=np.empty((4, d)),
        status=target.status,
    )


class Proposal:
    """The tuner of a block's move. `jump` is the task that it tunes."""

    def __init__(self, target: BlockTarget) -> None:
        self.target = target
        self.d = len(target.coordinates)
        self.schedule = _REFITS | _COSTLY_REFITS if target.is_costly else _REFITS
        self.block = _empty_block(target)
        self.tuning = self.block.tuning
        self.packed = pack(self.block)
        self.jump = bind(jump_and_walk, self.packed)
        self._plain = Plain(self.block)
        self._plain.reset_support()
        # In order of preference.
        self._strategies = (Antithetic(self.block), Screened(self.block), self._plain)

    @property
    def arrays(self) -> list[Array]:
        """Everything that tuning changes, in the order in which a saved chain holds it."""
        block = self.block
        return [
            *block.proposal,
            block.metric,
            block.tuning,
            block.history,
            *block.surrogate,
            block.trials,
        ]

    def start(self, rng: np.random.Generator) -> None:
        """Fit the mixture at the modes, and move the chain to the best one."""
        block = self.block
        search = ModeSearch(
            block=block,
            prior_update=table([self.target.prior_update]),
            scale=np.concatenate(self.target.slice_widths) / _SLICE_WIDTH,
            is_costly_log=self.target.is_logged & self.target.is_costly,
            rng=rng,
        )
        modes = search.modes(MAX_MODES)
        best = set_modes(block.proposal, modes)
        block.metric[:] = block.proposal.root[best]

        self.tuning[:] = 0
        # The best step sizes of a random walk and of a leapfrog fall with these powers of d.
        self.tuning[WALK_SCALE] = 2 / math.sqrt(self.d)
        self.tuning[LEAP_SIZE] = 0.8 / self.d**0.25
        self._plain.reset_support()
        fitting.place(block, modes[best].mean, rng)

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        """Fit the mixture to the last three quarters of the chain so far, and choose a strategy."""
        tuning = self.tuning
        n = min(len(self.block.history), int(tuning[STORED]) * 3 // 4)
        if n < _MIN_POINTS or not tuning[JUMPS]:
            return
        stage = Stage(sweeps=sweeps, acceptance=tuning[LANDINGS] / tuning[JUMPS], is_last=is_last)
        tuning[JUMPS] = 0
        tuning[LANDINGS] = 0
        self._plain.review_support(stage)

        sample = self._latest_sample(n)
        for strategy in self._strategies:
            fit = strategy.fit(sample, rng) if strategy.applies(sample, stage) else None
            if fit is not None:
                break
        # A fit that has overflowed leaves the proposal as it was.
        if fit is None or not np.isfinite(fit.normals.covs).all():
            return
        heaviest = set_fitted(self.block.proposal, fit)
        strategy.configure_kernel(fit, stage)
        # The step sizes were tuned to the metric, so it stays once they can no longer follow.
        if not is_last:
            self.block.metric[:] = self.block.proposal.root[heaviest]

    def _latest_sample(self, n: int) -> Sample:
        """The last n points in the block's history, which is a ring."""
        history = self.block.history
        stored = int(self.tuning[STORED])
        rows = np.arange(stored - n, stored) % len(history)
        return make_sample(self.block.proposal, history[rows, :-1], history[rows, -1])

    def extra_tasks(self) -> list[Task]:
        """What plain jumps need after them in a sweep. The other strategies need nothing."""
        if self.tuning[ANTITHETIC] or self.tuning[SCREENED]:
            return []
        support = self.target.supporting_tasks() if self._plain.needs_support else []
        if self.tuning[ABANDONED] and self.d > _MAX_SINGLE_SWEEP:
            # The plan has one sweep a draw because it counted on screening, so this doubles it.
            return [*support, self.jump, *support]
        return support
