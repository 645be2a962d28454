"""What a step asks of a kind of special variable.

A step updates ordinary continuous parameters with its own moves. Anything else is special: a path,
censored values, indicators, a signal. Each kind of those is a subclass of `Kind` with a row in
`table.py`, and no other code in a step knows it by name.

Every method of `Kind` has a default that does nothing, so a kind overrides only what it needs.
The methods stand in the order in which a step calls them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import pymc as pm
from pytensor.tensor import TensorVariable

from ..._graph.tracer import Examples
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tasks import Task
from ..._model.factors import Factors
from ..._model.lookup import Dlm
from ..._model.series import Series
from ..._model.workspaces import Workspace
from .buffers import PointBuffer

if TYPE_CHECKING:
    from ..moves.protocol import Move
    from ..running.machine import Machine
    from ..tracing.problem import Coordinate, Problem


@dataclass(eq=False, kw_only=True)
class Claim:
    """The variables of one DLM that a kind can update. A step keeps the claims on its own DLMs.

    Attributes
    ----------
    latent
        Free variables that only this kind can update, and does whenever the step takes the DLM.
    discrete
        Discrete variables in the DLM's arguments that the step may take as parameters. Each entry
        of those that it takes is one of `Problem.discrete_coordinates`.
    parameters
        Continuous variables that are in none of the DLM's arguments, but should be updated with it.
    factors
        Densities that the kind evaluates itself. The step leaves them off its tape.
    """

    dlm: Dlm
    latent: Sequence[TensorVariable] = ()
    discrete: Sequence[TensorVariable] = ()
    parameters: Sequence[TensorVariable] = ()
    factors: Sequence[TensorVariable] = ()


@dataclass(frozen=True, kw_only=True)
class Contribution:
    """A kind's part in the plan of `Auto` and `Collapsed`.

    Attributes
    ----------
    moves
        Those that update parameters follow the collapsed blocks. Those that update latent values
        come after the moves on all parameters.
    coordinates
        Those that the moves update. They get no other move in a sweep.
    has_own_warm_up
        Whether the moves' `warm_up` brings the continuous ones in from a bad start. If not, the
        warm-up gives them slice updates, as it does every ordinary coordinate.
    mixes_unevenly
        Whether a few coordinates may be far slower than the rest, which tuning must not miss.
    summary
        Words for the line that `Auto` logs, such as "slice steps for scale".
    """

    moves: Sequence[Move] = ()
    coordinates: Sequence[Coordinate] = ()
    has_own_warm_up: bool = False
    mixes_unevenly: bool = False
    summary: str = ""


@dataclass(frozen=True, kw_only=True)
class Connection:
    """How a latent variable that is not in the registers passes between points and the kernels.

    Attributes
    ----------
    load
        Tasks that read the buffer before a draw. With none, the point's old value is not read.
    store
        Tasks that write the buffer after a draw.
    is_warmed_up
        Whether the warm-up moves the variable, so that the first draw starts from where it ended.
    """

    buffer: PointBuffer
    load: Sequence[Task]
    store: Sequence[Task]
    is_warmed_up: bool = False


class Kind:
    """One kind of special variable.

    The class methods look at a model. An instance belongs to one `Problem`, and has those of the
    kind's claims that the step kept, which may be none. It is made again after `pm.set_data`.
    """

    # Whether only `Auto` and `Collapsed` can use this kind.
    needs_collapsed_step: ClassVar[bool] = True
    # Whether its latent variables are inputs of the tape, as parameters are. If not, see `connect`.
    is_in_registers: ClassVar[bool] = False

    # 1. Which of the model's variables does it take, and why not another?

    @classmethod
    def find_claims(cls, factors: Factors) -> Sequence[Claim]:
        """What it could update in this model, whatever the step was asked for."""
        return []

    @classmethod
    def check_absent(cls, title: str, dlms: Sequence[Dlm]) -> None:
        """For a step that cannot use this kind: refuse any DLM that needs it."""

    @classmethod
    def why_left(cls, factors: Factors, *, is_available: bool) -> dict[TensorVariable, str]:
        """For a step that found nothing to update: variables that it did not take, with reasons.

        `is_available` says whether the step can use this kind at all.
        """
        return {}

    @classmethod
    def check_before_leaving(cls, model: pm.Model, claim: Claim) -> None:
        """After a `LatentRefusalError`: raise if no other step could take the claim either."""

    def __init__(self, problem: Problem, claims: Sequence[Claim]) -> None:
        self.problem = problem
        self.claims = claims

    # 2. What must be traced, and what does the audit compare?

    def trace(self, examples: Examples) -> None:
        """Trace its claims' factors. So far the tape has only its inputs."""

    def adapt_series(self, dlm: Dlm, series: Sequence[Series]) -> Sequence[Series]:
        """All the series of one DLM, with whatever it adds to them."""
        return series

    def workspace_types(self) -> Mapping[Series, type[Workspace]]:
        """The series whose likelihood is not the Kalman filter's, each with what replaces that."""
        return {}

    def expected_arrays(self) -> Mapping[tuple[Dlm, str], TensorVariable]:
        """For the audit: any array of a DLM that it traces as something else, by its name."""
        return {}

    def log_densities(
        self, registers: Array, values: Mapping[TensorVariable, Array]
    ) -> Mapping[TensorVariable, float]:
        """For the audit: its own value of each of its claims' factors.

        `values` has each free variable on the unconstrained scale, and `registers` agree with it.
        """
        return {}

    def why_zero(self, factor: TensorVariable) -> str:
        """For the audit's message: why one of those factors was zero at every point."""
        return "no value that was tried is possible"

    # 3. Which moves update its variables, and what does it add to the log line?

    def moves_given_path(self) -> Mapping[Series, Sequence[Move]]:
        """The series whose path every sweep must draw, each with the moves that follow that draw.

        All steps use this, the Gibbs samplers too.
        """
        return {}

    def plan(self, coordinates: Sequence[Coordinate]) -> Contribution:
        """Its moves in a collapsed step.

        `coordinates` are the continuous ones that no earlier kind has taken. It may take any of
        them, and it must take the discrete ones that it claimed.
        """
        return Contribution()

    def plan_gibbs(self, coordinates: Sequence[Coordinate], *, is_plain: bool) -> Contribution:
        """Its moves in a Gibbs step, if they are to replace the step's own for all series.

        `coordinates` are those that the step is for: variances, or coefficients. A step that
        `is_plain` draws them given the states and in no other way.
        """
        return Contribution()

    # 4. How do its values enter and leave a point?

    def connect(self, machine: Machine, moves: Sequence[Move]) -> Sequence[Connection]:
        """One connection for each latent variable, unless those are in the registers."""
        return []

    # 5. What does it check when a chain starts? What it learns in tuning is in its moves' tuners.

    def start_limits(self, machine: Machine) -> Sequence[Callable[[Array], None]]:
        """Functions that pull an unsafe first point back, in place, before tuning begins.

        The point is laid out like the registers.
        """
        return []

    def check_posterior_exists(self, machine: Machine) -> None:
        """Refuse data that leave no posterior. It must leave the registers as they are."""

    def begin_chain(self, machine: Machine) -> None:
        """Called once a chain's first point is in the registers, before the warm-up.

        It may move the registers to where the warm-up should begin.
        """
