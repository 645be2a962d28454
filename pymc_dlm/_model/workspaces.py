"""A series bound to the kernels. This is where the scalar or the general ones are chosen."""

from enum import Enum
from functools import cached_property, partial
from typing import Any, ClassVar, cast

import numpy as np

from .._graph.memory import Memory
from .._graph.nodes import Node, Output, is_symbolic
from .._graph.operations import as_objects, broadcast
from .._kernels.kalman.filtering.filtered import CHECKPOINT_STRIDE, Filtered, empty_filtered
from .._kernels.kalman.filtering.split import Split, split_likelihood, split_path
from .._kernels.kalman.local_level.recursions import empty_level_path
from .._kernels.kalman.local_level.tasks import (
    LevelOutput,
    LevelSeries,
    LevelSlope,
    level_likelihood,
    level_path_dejong_shephard,
    level_path_durbin_koopman,
    level_path_ffbs,
    level_slope,
    write_level_states,
)
from .._kernels.kalman.simulation.paths import empty_path
from .._kernels.kalman.smoothing.gradient import gradient_workspace
from .._kernels.kalman.system import DIFFUSE, STATIONARY_VARIANCE
from .._kernels.kalman.tasks import (
    GeneralSeries,
    GeneralSlope,
    Transfer,
    copy_states,
    general_likelihood,
    general_path_dejong_shephard,
    general_path_durbin_koopman,
    general_path_ffbs,
    general_slope,
)
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tape import Op
from .._kernels.runtime.tasks import Packed, Task, pack, table
from .arguments import check_size
from .axes import MATRICES
from .series import Series, system_of
from .splitting import Parts, filter_cost, find_parts, regressors


class Smoother(Enum):
    """How a path is drawn."""

    FFBS = "ffbs"
    DURBIN_KOOPMAN = "durbin-koopman"
    DEJONG_SHEPHARD = "dejong-shephard"


class Workspace:
    """Making one places the series' arrays. Its methods bind tasks, once memory is allocated."""

    outputs: dict[str, Output]
    has_slope = True

    def __init__(self, memory: Memory, series: Series) -> None:
        self.memory, self.series = memory, series

    @staticmethod
    def cost(series: Series) -> float:
        """Rough nanoseconds for a likelihood. It depends on sizes alone, never on a clock."""
        raise NotImplementedError

    def packed(self, with_path: bool = True) -> Packed:
        """What the kernels know of the series. All its records share one path."""
        raise NotImplementedError

    def likelihood(self) -> Task:
        raise NotImplementedError

    def slope(self, names: set[str], reach: set[Node], adjoint: Array) -> Task:
        """The likelihood, adding its gradient in the arrays `names` to their adjoints.

        Only the nodes in `reach` vary.
        """
        raise NotImplementedError

    def draw_path(self, smoother: Smoother) -> Task:
        raise NotImplementedError

    def draw_any_path(self) -> Task:
        """A path by the quickest smoother."""
        raise NotImplementedError

    def write_path(self, theta: Array) -> Task:
        """Copies θ_1..θ_T into `theta`, (T, p)."""
        raise NotImplementedError

    def _adjoint(self, name: str, is_wanted: bool, adjoint: Array) -> Array:
        output = self.outputs[name]
        return output.view(adjoint) if is_wanted else np.empty((0, *output.shape[1:]))


class LevelWorkspace(Workspace):
    _DRAWS: ClassVar = {
        Smoother.FFBS: level_path_ffbs,
        Smoother.DURBIN_KOOPMAN: level_path_durbin_koopman,
        Smoother.DEJONG_SHEPHARD: level_path_dejong_shephard,
    }

    def __init__(self, memory: Memory, series: Series) -> None:
        super().__init__(memory, series)
        arrays, tape = series.arrays, memory.tape
        values = [as_objects(arrays[name]).item() for name in ("V", "W", "m0", "C0")]
        values[3] = np.inf if series.start[0] == DIFFUSE else values[3]
        y, A = arrays["y"][:, 0], arrays["A"][:, 0]
        symbolic = is_symbolic(y) or is_symbolic(A)
        y = broadcast(partial(tape.apply, Op.SUB), y, A) if symbolic else y - A
        self.outputs = {"parameters": tape.output(np.array(values, object)), "y": tape.output(y)}

    @staticmethod
    def cost(series: Series) -> float:
        return 300 + 3 * series.shape[0]

    def packed(self, with_path: bool = True) -> Packed:
        def make() -> Packed:
            parameters, y = self.memory.views(self.outputs).values()
            T, anchor = len(y) if with_path else 0, int(self.series.start[0] == DIFFUSE)
            edges = np.flatnonzero(np.diff(np.isnan(y), prepend=False, append=False))
            gaps, count = edges.reshape(-1, 2).astype(np.int64), int((~np.isnan(y)).sum())
            path, scratch = empty_level_path(T), np.zeros(T + 1)
            return pack(LevelSeries(y, parameters, path, anchor, gaps, count, scratch))

        return self.memory.shared((self, with_path), make)

    def likelihood(self) -> Task:
        return self.memory.bind(level_likelihood, self.packed(with_path=False))

    def slope(self, names: set[str], reach: set[Node], adjoint: Array) -> Task:
        parameters = self._adjoint("parameters", True, adjoint)
        y = self._adjoint("y", bool(names & {"y", "A"}), adjoint)
        return self.memory.bind(level_slope, LevelSlope(self.packed(), parameters, y))

    def draw_path(self, smoother: Smoother) -> Task:
        return self.memory.bind(self._DRAWS[smoother], self.packed())

    def draw_any_path(self) -> Task:
        return self.draw_path(Smoother.FFBS)

    def write_path(self, theta: Array) -> Task:
        return self.memory.bind(write_level_states, LevelOutput(self.packed().fields.path, theta))


class GeneralWorkspace(Workspace):
    _DRAWS: ClassVar = {
        Smoother.FFBS: general_path_ffbs,
        Smoother.DURBIN_KOOPMAN: general_path_durbin_koopman,
        Smoother.DEJONG_SHEPHARD: general_path_dejong_shephard,
    }

    def __init__(self, memory: Memory, series: Series) -> None:
        super().__init__(memory, series)
        # The kernels write a stationary start into m0 and C0, so series do not share those.
        own = ("m0", "C0") if (series.start >= STATIONARY_VARIANCE).any() else ()
        self.outputs = {
            name: memory.tape.output(x) if name in own else memory.place(x)
            for name, x in series.arrays.items()
        }

    @staticmethod
    def cost(series: Series) -> float:
        return filter_cost(series.arrays, series.start)

    @cached_property
    def mean_stride(self) -> int:
        """The stride for smoothing means. An explosive G magnifies rounding between kept times."""
        G = self.outputs["G"].view(self.memory.registers)
        G = np.nan_to_num(G[:: 1 + len(G) // 8])
        # The many states of a regression have roots of 1.
        moving = (np.eye(G.shape[-1]) != G).any((0, 2))
        roots = np.linalg.eigvals(G[:, moving][..., moving])
        return 1 if np.abs(roots).max(initial=0) > 2 else CHECKPOINT_STRIDE

    def filtered(self, stride: int) -> Filtered:
        """Room for a filter run, which a DLM's series share. Stride 0 keeps nothing."""
        T, m, p = self.series.shape
        if stride == 1:
            check_size(T, m, p)
        room = partial(empty_filtered, T if stride else 0, m, p, stride or 1)
        return self.memory.shared((self.series.dlm, p, stride), room)

    def packed(self, with_path: bool = True, stride: int = 0) -> Packed:
        def make() -> Packed:
            (T, m, p), arrays = self.series.shape, self.memory.views(self.outputs)
            path = self.memory.shared((self, with_path), lambda: empty_path(T * with_path, m, p))
            system = system_of(arrays, self.series.start)
            return pack(GeneralSeries(system, arrays["y"], self.filtered(stride), path))

        return self.memory.shared((self, with_path, stride), make)

    def likelihood(self, stride: int = 0) -> Task:
        """With a stride, the run is left in `filtered(stride)`."""
        return self.memory.bind(general_likelihood, self.packed(False, stride))

    def slope(self, names: set[str], reach: set[Node], adjoint: Array) -> Task:
        series, G = self.series, self.series.arrays["G"]
        rooms = {name: self._adjoint(name, name in names, adjoint) for name in self.outputs}
        into = system_of(rooms, series.start)
        varies = np.isin(np.vectorize(id)(G), [id(x) for x in reach]) if is_symbolic(G) else G * 0
        own = self.packed(False).fields._replace(filtered=gradient_workspace(*series.shape, into))
        fields = GeneralSlope(own, np.argwhere(varies.any(0)).copy(), into, rooms["y"])
        return self.memory.bind(general_slope, fields)

    def draw_path(self, smoother: Smoother) -> Task:
        stride = self.mean_stride if smoother is Smoother.DURBIN_KOOPMAN else 1
        return self.memory.bind(self._DRAWS[smoother], self.packed(stride=stride))

    def draw_any_path(self) -> Task:
        return self.draw_path(Smoother.DURBIN_KOOPMAN)

    def write_path(self, theta: Array) -> Task:
        return self.memory.bind(copy_states, Transfer(self.packed().fields.path.theta[1:], theta))

    def read_path(self, theta: Array) -> Task:
        """The opposite of `write_path`."""
        return self.memory.bind(copy_states, Transfer(theta, self.packed().fields.path.theta[1:]))


class SplitWorkspace(GeneralWorkspace):
    """Likelihoods and Durbin–Koopman draws go through a smaller DLM and a regression."""

    def __init__(self, memory: Memory, series: Series) -> None:
        super().__init__(memory, series)
        parts = self._parts = cast(Parts, find_parts(series))
        arrays = {name: parts.core[name] for name in MATRICES} | {"X": regressors(series, parts)}
        self._core = {name: memory.tape.output(x) for name, x in arrays.items()}

    @staticmethod
    def cost(series: Series) -> float:
        return cast(Parts, find_parts(series)).cost

    def _split(self, with_path: bool, fallback: Task) -> Split:
        (dynamic, static, gaps, _, start, _), arrays = self._parts, self.memory.views(self._core)
        X, T, p = arrays["X"], self.series.shape[0], len(start)

        def make() -> tuple[Any, ...]:
            room = empty_filtered(T, 1, p, self.mean_stride if with_path else T)
            return (
                np.empty((T, 1)),
                room,
                empty_path(T * with_path, 1, p),
                np.zeros((T + p, X.shape[1])),
            )

        *room, E = self.memory.shared(
            (self.series.dlm, p, X.shape, len(static) + len(gaps), with_path and self.mean_stride),
            make,
        )
        core = GeneralSeries(system_of(arrays, start), *room)
        return Split(
            self.packed(with_path).fields, core, dynamic, static, gaps, X, E, table([fallback])
        )

    def split(self) -> Split:
        """The fields for its likelihood."""
        return self._split(False, super().likelihood())

    def likelihood(self, stride: int = 0) -> Task:
        if stride:
            return super().likelihood(stride)
        return self.memory.bind(split_likelihood, self.split())

    def draw_path(self, smoother: Smoother) -> Task:
        whole = super().draw_path(smoother)
        if smoother is not Smoother.DURBIN_KOOPMAN:
            return whole
        return self.memory.bind(split_path, self._split(True, whole))


def workspace_type(series: Series, needs_general: bool = False) -> type[Workspace]:
    if series.dlm.form.is_level:
        return GeneralWorkspace if needs_general else LevelWorkspace
    return SplitWorkspace if find_parts(series) else GeneralWorkspace
