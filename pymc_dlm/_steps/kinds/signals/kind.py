"""Signals as a kind of special variable.

A signal is an unobserved DLM x, such as the log of a Poisson rate. Its likelihood is a sum of
terms, each of which depends on one entry of x. The chain holds x as standard normals z, from which
a Gaussian approximation of the posterior builds x. When a collapsed move changes the parameters at
a fixed z, x follows them. So the parameters mix almost as if x were integrated out.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...._graph.nodes import values_at
from ...._graph.pointwise import Pointwise
from ...._graph.tracer import Examples
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tasks import Task
from ...._model.factors import Factors
from ...._model.lookup import Dlm
from ...._model.series import Series
from ...._model.workspaces import Workspace
from ...existence.probes import coordinates_by_series, restoring
from ...moves.protocol import Move
from ...refusals import LatentRefusalError, RefusalError
from ...running.machine import Machine
from ...tracing.problem import Coordinate, Problem
from ..buffers import PointBuffer
from ..protocol import Claim, Connection, Contribution, Kind
from .claims import SignalClaim, dependent_factors, likelihoods_of, signal_claims
from .exact_fits import check_exact_signal
from .move import SignalMove
from .series import as_signals, log_likelihood_at
from .starts import choose_starts
from .support import check_family_data, check_support, why_impossible
from .unbounded import check_unbounded_terms, find_ceilings
from .workspace import SignalWorkspace


class Signals(Kind):
    """Unobserved DLMs on which other densities depend one entry at a time."""

    claims: Sequence[SignalClaim]

    @classmethod
    def find_claims(cls, factors: Factors) -> list[SignalClaim]:
        return signal_claims(factors)

    @classmethod
    def check_absent(cls, title: str, dlms: Sequence[Dlm]) -> None:
        with_family = [dlm for dlm in dlms if dlm.family_variable is not None]
        if with_family:
            dlm = with_family[0]
            raise RefusalError(
                f"{title} is for Gaussian observations, and {dlm.name} has the family "
                f"{dlm.labels.bound_family}. Use Auto."
            )

    @classmethod
    def why_left(cls, factors: Factors, *, is_available: bool) -> dict[TensorVariable, str]:
        reasons = {}
        for dlm in factors.dlms:
            dependents = dependent_factors(factors, dlm)
            if dlm.variable not in factors.model.free_RVs or not dependents:
                continue
            if not is_available:
                reason = "it is an unobserved DLM, which only Auto and Collapsed take"
                reasons[dlm.variable] = reason
            elif not likelihoods_of(factors, dlm):
                reason = (
                    f"it has a transform, or {dependents[0]} reads it together with another DLM"
                )
                reasons[dlm.variable] = reason
        return reasons

    @classmethod
    def check_before_leaving(cls, model: pm.Model, claim: Claim) -> None:
        check_family_data(model, claim.dlm)

    def __init__(self, problem: Problem, claims: Sequence[Claim]) -> None:
        super().__init__(problem, claims)
        # For each signal, the code of one term of each of its likelihoods.
        self.likelihoods: dict[Dlm, dict[TensorVariable, Pointwise]] = {}

    def trace(self, examples: Examples) -> None:
        for claim in self.claims:
            self.likelihoods[claim.dlm] = self._trace_likelihoods(claim, examples)

    def _trace_likelihoods(
        self, claim: SignalClaim, examples: Examples
    ) -> dict[TensorVariable, Pointwise]:
        problem = self.problem
        value_variables = problem.model.rvs_to_values
        registers = problem.tape.constants()
        numbers = {}
        for variable, nodes in problem.nodes.items():
            numbers[value_variables[variable]] = values_at(nodes, registers)

        # The signal stays off the tape. Zeros stand in for it, and give its shape and its gaps.
        signal = claim.dlm.variable
        x = value_variables[signal]
        numbers[x] = np.zeros(examples.shape(signal))
        problem.trace.values[x] = numbers[x]

        codes = {}
        for factor, graph in claim.term_graphs.items():
            try:
                codes[factor] = Pointwise(graph, x, problem.trace, numbers)
            except (ValueError, TypeError, NotImplementedError, RecursionError) as error:
                reason = f"{factor} does not read it point by point: {error}"
                raise LatentRefusalError(problem.title, signal, reason) from None
        return codes

    def adapt_series(self, dlm: Dlm, series: Sequence[Series]) -> Sequence[Series]:
        if dlm not in self.likelihoods:
            return series
        return as_signals(series, list(self.likelihoods[dlm].values()))

    def _all_series(self) -> list[Series]:
        return [series for series in self.problem.series if series.dlm in self.likelihoods]

    def workspace_types(self) -> dict[Series, type[Workspace]]:
        return dict.fromkeys(self._all_series(), SignalWorkspace)

    def expected_arrays(self) -> dict[tuple[Dlm, str], TensorVariable]:
        return {(dlm, "y"): pt.switch(pt.isnan(dlm.seen), np.nan, 0.0) for dlm in self.likelihoods}

    def log_densities(
        self, registers: Array, values: Mapping[TensorVariable, Array]
    ) -> dict[TensorVariable, float]:
        densities = {}
        for dlm, codes in self.likelihoods.items():
            for factor, code in codes.items():
                x = values[dlm.variable].flatten()
                densities[factor] = log_likelihood_at(code, registers, x)
        return densities

    def why_zero(self, factor: TensorVariable) -> str:
        problem = self.problem
        dlm = next(dlm for dlm, codes in self.likelihoods.items() if factor in codes)
        examples = Examples(model=problem.model)
        values = {x: examples.unconstrained(x) for x in problem.model.free_RVs}
        registers = problem.registers_at(values)

        def terms_at(constant: float) -> Array:
            x = np.full(values[dlm.variable].size, constant, float)
            terms = np.zeros_like(x)
            log_likelihood_at(self.likelihoods[dlm][factor], registers, x, terms)
            return terms

        T, m = problem.arguments[dlm]["y"].shape[-2:]
        return why_impossible(terms_at, T, m)

    def plan(self, coordinates: Sequence[Coordinate]) -> Contribution:
        names = ", ".join(dlm.variable.name for dlm in self.likelihoods)
        return Contribution(
            moves=[SignalMove(series) for series in self._all_series()],
            summary=f"whitened Hamiltonian steps for {names}",
        )

    def _workspaces(self, machine: Machine, dlm: Dlm) -> list[SignalWorkspace]:
        return [cast(SignalWorkspace, machine.spaces[x]) for x in self.problem.series_of(dlm)]

    def _all_workspaces(self, machine: Machine) -> list[SignalWorkspace]:
        return [cast(SignalWorkspace, machine.spaces[x]) for x in self._all_series()]

    def connect(self, machine: Machine, moves: Sequence[Move]) -> list[Connection]:
        connections = []
        for dlm in self.likelihoods:
            buffer = PointBuffer(
                name=self.problem.model.rvs_to_values[dlm.variable].name,
                is_unused=np.isnan(self.problem.arguments[dlm]["y"]),
                is_vector=dlm.form.is_vector,
            )
            load: list[Task] = []
            store: list[Task] = []
            for workspace, x in zip(self._workspaces(machine, dlm), buffer.rows, strict=True):
                load += workspace.receive(x)
                store += workspace.send(x)
            connections.append(Connection(buffer=buffer, load=load, store=store, is_warmed_up=True))
        return connections

    def start_limits(self, machine: Machine) -> list[Callable[[Array], None]]:
        coordinates = coordinates_by_series(self.problem)
        limits: list[Callable[[Array], None]] = []
        for workspace in self._all_workspaces(machine):
            for ceiling in find_ceilings(machine, workspace, coordinates[workspace.series]):
                limits.append(ceiling.impose)
        return limits

    def check_posterior_exists(self, machine: Machine) -> None:
        coordinates = coordinates_by_series(self.problem)
        for workspace in self._all_workspaces(machine):
            check_unbounded_terms(machine, workspace, coordinates[workspace.series])
            check_support(machine, workspace)
            with restoring(machine):
                check_exact_signal(machine, workspace, coordinates[workspace.series])

    def begin_chain(self, machine: Machine) -> None:
        for dlm in self.likelihoods:
            choose_starts(machine, dlm, self._workspaces(machine, dlm))
