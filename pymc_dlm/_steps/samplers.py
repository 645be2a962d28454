"""The steps outside the interweaving family."""

from .base import Step, log
from .path_moves import SINGLE_MOVE
from .plans import Plan, plan_coefficients, plan_collapsed, plan_paths
from .problem import Problem


class _PathStep(Step):
    _reach = "paths"
    _algorithm: str

    def _plan(self, problem: Problem) -> Plan:
        if self.smoother not in ("ffbs", self._algorithm):
            raise ValueError(
                f"{self.name} is its own smoother, so it cannot use {self.smoother!r}."
            )
        return plan_paths(problem, self._algorithm)


class FFBS(_PathStep):
    """Draws a `states=` path by forward filtering and backward sampling."""

    _algorithm = "ffbs"


class DurbinKoopman(_PathStep):
    """Draws a `states=` path by correcting a simulated one. The fastest with many states."""

    _algorithm = "durbin-koopman"


class DeJongShephard(_PathStep):
    """Draws a `states=` path through its disturbances, from the last to the first."""

    _algorithm = "dejong-shephard"


class SingleMove(_PathStep):
    """Draws each state given its neighbours: the baseline that block draws beat.

    V and W must have full rank.
    """

    _algorithm = SINGLE_MOVE


class CoefficientGibbs(Step):
    """Draws the unknowns that enter A, F, c or G linearly, given the path.

    The draw is exact under normal priors. Other priors, and a start that depends on the unknowns,
    take slice steps on the same regression.
    """

    def _plan(self, problem: Problem) -> Plan:
        return plan_coefficients(problem, self.smoother)


class Collapsed(Step):
    """Metropolis on the Kalman likelihood, for any continuous parameters of a DLM.

    A sweep makes two independence proposals from a mixture that is fitted in tuning, and one
    random-walk step. Where the mixture fits badly, as with many parameters, a Hamiltonian step
    replaces one of the proposals. Where it fits closely, a sweep is one antithetic proposal, and
    the effective sample size can exceed the number of draws.
    """

    def _plan(self, problem: Problem) -> Plan:
        return plan_collapsed(problem, self.smoother)


class Auto(Collapsed):
    """The recommended step. It logs one line on what it chose.

    It takes the DLMs' continuous parameters and their hyperparameters. The parameters get the
    moves of `Collapsed`, series by series, and the hyperparameters get slice steps.
    """

    _reach = "hyperparameters"

    def _announce(self, problem: Problem, plan: Plan) -> None:
        super()._announce(problem, plan)
        log.info("Auto chose %s; %d sweep(s) a draw.", plan.summary, self.sweeps)
