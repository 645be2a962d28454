"""The steps outside the interweaving family."""

from ..._log import log
from ..._model.workspaces import Smoother
from ..moves.states import path_moves
from ..planning.coefficients import plan_coefficients
from ..planning.collapsed import plan_collapsed
from ..planning.plans import Plan
from ..tracing.problem import Problem
from ..tracing.variables import Reach
from .base import Step


class _PathStep(Step):
    _reach = Reach.PATHS
    _algorithm: Smoother | None

    def _plan(self, problem: Problem) -> Plan:
        if Smoother(self.smoother) not in (Smoother.FFBS, self._algorithm):
            raise ValueError(
                f"{self.name} is its own smoother, so it cannot use {self.smoother!r}."
            )
        return Plan(moves=path_moves(problem, problem.series, self._algorithm))


class FFBS(_PathStep):
    """Draws a `states=` path by forward filtering and backward sampling (Carter and Kohn, 1994).

    Examples
    --------
    >>> step = dlm.FFBS(model=with_path)
    """

    _algorithm = Smoother.FFBS


class DurbinKoopman(_PathStep):
    """Draws a `states=` path by correcting a simulated one. The fastest with many states.

    The method is Durbin and Koopman's (2002).

    Examples
    --------
    >>> step = dlm.DurbinKoopman(model=with_path)
    """

    _algorithm = Smoother.DURBIN_KOOPMAN


class DeJongShephard(_PathStep):
    """Draws a `states=` path through its disturbances, from the last to the first.

    The method is de Jong and Shephard's (1995).

    Examples
    --------
    >>> step = dlm.DeJongShephard(model=with_path)
    """

    _algorithm = Smoother.DEJONG_SHEPHARD


class SingleMove(_PathStep):
    """Draws each state given its neighbours: the baseline that block draws beat.

    V and W must have full rank. The method is Carlin, Polson and Stoffer's (1992).

    Examples
    --------
    >>> step = dlm.SingleMove(model=with_path)
    """

    _algorithm = None


class CoefficientGibbs(Step):
    """Draws the unknowns that enter A, F, c or G linearly, given the path.

    The draw is exact under normal priors. Other priors, and a start that depends on the unknowns,
    take slice updates on the same regression.

    Examples
    --------
    >>> with pm.Model():
    ...     y = dlm.Structural("y", dlm.AR(pm.Uniform("phi", -1, 1), 1e3), 1e4, observed=flow)
    ...     step = dlm.CoefficientGibbs()
    """

    def _plan(self, problem: Problem) -> Plan:
        return plan_coefficients(problem, Smoother(self.smoother))


class Collapsed(Step):
    """Metropolis on the Kalman likelihood, for any continuous parameters of a DLM.

    Tuning fits a mixture to the posterior. A sweep then makes two independence proposals from
    that mixture, and one random-walk proposal. Three cases are treated differently:

    - The mixture fits badly, as with many parameters. A Hamiltonian update then replaces one of
      the independence proposals.
    - The mixture fits closely. A sweep is then one antithetic proposal, and the effective sample
      size can exceed the number of draws.
    - The likelihood is costly. A sweep is then one proposal that a cheap surrogate has screened
      (Christen and Fox, 2005).

    The step also updates the signal of a `family`, with the family's parameters. It does the same
    for any unobserved DLM whose likelihood has a term for each time. In a `Regression`, it updates
    the `pm.Bernoulli` behind `include` and the prior variances of single coefficients.

    Examples
    --------
    >>> dlm.Collapsed(model=model).vars
    [V_log__, W_log__]
    """

    _is_collapsed = True

    def _plan(self, problem: Problem) -> Plan:
        return plan_collapsed(problem, Smoother(self.smoother))


class Auto(Collapsed):
    """The recommended step. It logs one line on what it chose.

    It takes the DLMs' continuous parameters and their hyperparameters. The parameters get the
    moves of `Collapsed`, series by series, and the hyperparameters get slice updates.

    Examples
    --------
    >>> idata = pm.sample(100, step=dlm.Auto(model=model), model=model, progressbar=False)
    """

    _reach = Reach.HYPERPARAMETERS

    def _announce(self, problem: Problem, plan: Plan) -> None:
        super()._announce(problem, plan)
        log.info("Auto chose %s; %d sweep(s) a draw.", plan.summary, self.sweeps)
