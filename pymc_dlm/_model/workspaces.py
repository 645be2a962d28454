"""A series bound to the kernels that filter it and draw its path.

This is the one place where kernels are chosen: scalar ones for the local level, split ones for a
DLM with a large static regression, wide ones for many columns, and general ones for the rest.
"""

from enum import Enum
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, cast

import numpy as np

from .._graph.memory import Memory
from .._graph.nodes import Node, Output, is_symbolic, nonzero_entries
from .._graph.operations import as_objects, broadcast
from .._kernels.columns.paths import (
    CommonDraw,
    WideLikelihood,
    WidePath,
    wide_likelihood,
    wide_path,
)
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
from .._kernels.kalman.simulation.paths import Path, empty_path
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
from .._kernels.runtime.jit import Array, Indices
from .._kernels.runtime.tape import Op
from .._kernels.runtime.tasks import Packed, Task, pack, table
from .arguments import check_size
from .axes import MATRICES
from .columns.form import WideForm, find_form
from .columns.packing import find_places, pack_solver
from .diagonals import compact_tensor
from .series import Series, system_of
from .splitting import Parts, filter_cost, find_parts, regressors

# G counts as explosive if a root is larger than this at one of about this many times.
_EXPLOSIVE_ROOT = 2
_TIMES_CHECKED = 8


class Smoother(Enum):
    """How a path is drawn."""

    FFBS = "ffbs"
    DURBIN_KOOPMAN = "durbin-koopman"
    DEJONG_SHEPHARD = "dejong-shephard"


class Workspace:
    """One series in a memory.

    Making one places the series' arrays on the tape. Once the memory is allocated, its methods bind
    kernels to those arrays and return them as tasks.
    """

    outputs: dict[str, Output]  # where the arrays that the kernels read are

    # Whether `slope` exists.
    has_slope = True
    # Whether `packed` is for kernels that take V and W as single numbers. Only those have the
    # wrongly scaled and the marginal moves on variances.
    has_scalar_kernels = False
    # Whether all the other noises can make up for rescaled disturbances, and not the errors alone.
    absorbs_disturbances = True
    # Whether a smoother finds the path that goes with rescaled errors. If not, the states are just
    # the data less the errors, which any W but zero allows.
    carries_errors_by_smoother = True

    def __init__(self, memory: Memory, series: Series) -> None:
        self.memory = memory
        self.series = series

    @staticmethod
    def cost(series: Series) -> float:
        """Rough nanoseconds for a likelihood. It depends on sizes alone, never on a clock."""
        raise NotImplementedError

    def packed(self, with_path: bool = True) -> Packed:
        """The series as the kernels take it. All such fields `with_path` share one path."""
        raise NotImplementedError

    def likelihood(self) -> Task:
        """The task that gives the log-likelihood, with the states integrated out."""
        raise NotImplementedError

    def slope(self, names: set[str], reach: set[Node], adjoint: Array) -> Task:
        """As `likelihood`, but it also adds the gradient in the arrays `names` to `adjoint`.

        `adjoint` is laid out like the registers. Only the nodes in `reach` vary.
        """
        raise NotImplementedError

    def draw_path(self, smoother: Smoother) -> Task:
        """The task that draws the path given the data and the parameters."""
        raise NotImplementedError

    def draw_any_path(self) -> Task:
        """As `draw_path`, by the quickest way. Only what `write_path` copies is sure to be set."""
        raise NotImplementedError

    def write_path(self, theta: Array) -> Task:
        """The task that copies θ_1..θ_T into `theta`, of shape (T, p)."""
        raise NotImplementedError


def _adjoint_of(output: Output, adjoint: Array, *, is_wanted: bool) -> Array:
    """Where an array's gradient goes. The kernels skip one whose place is empty."""
    return output.view(adjoint) if is_wanted else np.empty((0, *output.shape[1:]))


class LevelWorkspace(Workspace):
    """A local level, whose parameters are the four numbers V, W, m0 and C0."""

    has_scalar_kernels = True
    absorbs_disturbances = False
    carries_errors_by_smoother = False

    _DRAWS: ClassVar = {
        Smoother.FFBS: level_path_ffbs,
        Smoother.DURBIN_KOOPMAN: level_path_durbin_koopman,
        Smoother.DEJONG_SHEPHARD: level_path_dejong_shephard,
    }

    def __init__(self, memory: Memory, series: Series) -> None:
        super().__init__(memory, series)
        tape = memory.tape
        self._is_diffuse = series.start[0] == DIFFUSE
        V, W, m0, C0 = (as_objects(series.arrays[name]).item() for name in ("V", "W", "m0", "C0"))
        if self._is_diffuse:
            C0 = np.inf
        y = series.arrays["y"][:, 0]
        A = series.arrays["A"][:, 0]
        if is_symbolic(y) or is_symbolic(A):
            y_less_A = broadcast(partial(tape.apply, Op.SUB), y, A)
        else:
            y_less_A = y - A
        self.outputs = {
            "parameters": tape.output(np.array([V, W, m0, C0], object)),
            "y": tape.output(y_less_A),
        }

    @staticmethod
    def cost(series: Series) -> float:
        T, _, _ = series.shape
        return 300 + 3 * T

    def packed(self, with_path: bool = True) -> Packed:
        def make() -> Packed:
            arrays = self.memory.views(self.outputs)
            is_missing = np.isnan(arrays["y"])
            # Each run of gaps has two edges: its first row, and the row after its last.
            edges = np.flatnonzero(np.diff(is_missing, prepend=False, append=False))
            path_length = len(is_missing) if with_path else 0
            fields = LevelSeries(
                y=arrays["y"],
                parameters=arrays["parameters"],
                path=empty_level_path(path_length),
                fixed_time=1 if self._is_diffuse else 0,
                gaps=edges.reshape(-1, 2).astype(np.int64),
                observed=int((~is_missing).sum()),
                D=np.zeros(path_length + 1),
            )
            return pack(fields)

        return self.memory.shared((self, with_path), make)

    def likelihood(self) -> Task:
        return self.memory.bind(level_likelihood, self.packed(with_path=False))

    def slope(self, names: set[str], reach: set[Node], adjoint: Array) -> Task:
        fields = LevelSlope(
            level=self.packed(),
            parameters_bar=_adjoint_of(self.outputs["parameters"], adjoint, is_wanted=True),
            y_bar=_adjoint_of(self.outputs["y"], adjoint, is_wanted=bool(names & {"y", "A"})),
        )
        return self.memory.bind(level_slope, fields)

    def draw_path(self, smoother: Smoother) -> Task:
        return self.memory.bind(self._DRAWS[smoother], self.packed())

    def draw_any_path(self) -> Task:
        return self.draw_path(Smoother.FFBS)

    def write_path(self, theta: Array) -> Task:
        fields = LevelOutput(path=self.packed().fields.path, theta=theta)
        return self.memory.bind(write_level_states, fields)


class GeneralWorkspace(Workspace):
    """Any DLM. A filter run keeps its state at every `stride`-th time, or nowhere if that is 0."""

    _DRAWS: ClassVar = {
        Smoother.FFBS: general_path_ffbs,
        Smoother.DURBIN_KOOPMAN: general_path_durbin_koopman,
        Smoother.DEJONG_SHEPHARD: general_path_dejong_shephard,
    }

    def __init__(self, memory: Memory, series: Series) -> None:
        super().__init__(memory, series)
        is_stationary = (series.start >= STATIONARY_VARIANCE).any()
        self.outputs = {}
        for name, array in series.arrays.items():
            if is_stationary and name in ("m0", "C0"):
                # The kernels write a stationary start into these, so series cannot share them.
                self.outputs[name] = memory.tape.output(array)
            else:
                self.outputs[name] = memory.place(array)
        # The filter reads these. The moves given the path need the whole V in `outputs`.
        self._filter_outputs = dict(self.outputs)
        V = series.arrays["V"]
        compact_V = memory.shared(("compact", id(V)), lambda: compact_tensor(V))
        if compact_V is not None:
            self._filter_outputs["V"] = memory.place(compact_V)

    @staticmethod
    def cost(series: Series) -> float:
        return filter_cost(series.arrays, series.start)

    @cached_property
    def mean_stride(self) -> int:
        """The stride for smoothing means. An explosive G magnifies rounding between kept times."""
        G = self.outputs["G"].view(self.memory.registers)
        G = np.nan_to_num(G[:: 1 + len(G) // _TIMES_CHECKED])
        # The many states of a regression have roots of 1, so they are left out.
        is_moving = (np.eye(G.shape[-1]) != G).any((0, 2))
        roots = np.linalg.eigvals(G[:, is_moving][..., is_moving])
        is_explosive = np.abs(roots).max(initial=0) > _EXPLOSIVE_ROOT
        return 1 if is_explosive else CHECKPOINT_STRIDE

    def filtered(self, stride: int) -> Filtered:
        """The arrays for a filter run, which all series of a DLM share."""
        T, m, p = self.series.shape
        if stride == 1:
            check_size(T, m, p)

        def make() -> Filtered:
            return empty_filtered(T, m, p, stride) if stride else empty_filtered(0, m, p, 1)

        return self.memory.shared((self.series.dlm, p, stride), make)

    def _path(self, *, with_path: bool) -> Path:
        """The series' one path, or else a path of no length."""
        T, m, p = self.series.shape
        length = T if with_path else 0
        return self.memory.shared((self, with_path), lambda: empty_path(length, m, p))

    def packed(self, with_path: bool = True, stride: int = 0) -> Packed:
        return self._pack(self.outputs, with_path=with_path, stride=stride)

    def _pack(self, outputs: dict[str, Output], *, with_path: bool, stride: int) -> Packed:
        def make() -> Packed:
            arrays = self.memory.views(outputs)
            fields = GeneralSeries(
                system=system_of(arrays, self.series.start),
                y=arrays["y"],
                filtered=self.filtered(stride),
                path=self._path(with_path=with_path),
            )
            return pack(fields)

        return self.memory.shared((self, outputs["V"], with_path, stride), make)

    def likelihood(self, stride: int = 0) -> Task:
        """With a stride, the task leaves its run in `filtered(stride)`."""
        fields = self._pack(self._filter_outputs, with_path=False, stride=stride)
        return self.memory.bind(general_likelihood, fields)

    def _varying_entries_of_G(self, reach: set[Node]) -> Indices:
        """(n, 2): the row and the column of each entry that is in `reach` at some time."""
        G = self.series.arrays["G"]
        if not is_symbolic(G):
            return np.empty((0, 2), np.int64)
        varies = np.zeros(G.size, bool)
        places, values = nonzero_entries(G)
        varies[places] = [x in reach for x in values]
        return np.argwhere(varies.reshape(G.shape).any(0)).copy()

    def slope(self, names: set[str], reach: set[Node], adjoint: Array) -> Task:
        adjoints = {
            name: _adjoint_of(output, adjoint, is_wanted=name in names)
            for name, output in self._filter_outputs.items()
        }
        series = self._pack(self._filter_outputs, with_path=False, stride=0).fields
        system_bar = system_of(adjoints, self.series.start)
        filtered = gradient_workspace(*self.series.shape, system_bar)
        fields = GeneralSlope(
            series=series._replace(filtered=filtered),
            entries=self._varying_entries_of_G(reach),
            into=system_bar,
            y_bar=adjoints["y"],
        )
        return self.memory.bind(general_slope, fields)

    def draw_path(self, smoother: Smoother) -> Task:
        # Durbin and Koopman smooth only means. The other smoothers need every covariance.
        stride = self.mean_stride if smoother is Smoother.DURBIN_KOOPMAN else 1
        fields = self._pack(self._filter_outputs, with_path=True, stride=stride)
        return self.memory.bind(self._DRAWS[smoother], fields)

    def draw_any_path(self) -> Task:
        return self.draw_path(Smoother.DURBIN_KOOPMAN)

    def write_path(self, theta: Array) -> Task:
        states = self.packed().fields.path.theta[1:]
        return self.memory.bind(copy_states, Transfer(source=states, target=theta))

    def read_path(self, theta: Array) -> Task:
        """The opposite of `write_path`."""
        states = self.packed().fields.path.theta[1:]
        return self.memory.bind(copy_states, Transfer(source=theta, target=states))


class _SplitScratch(NamedTuple):
    """The arrays in which the split kernels work."""

    y: Array
    filtered: Filtered
    path: Path
    E: Array


class SplitWorkspace(GeneralWorkspace):
    """A DLM of one column that splits into a smaller one, its core, and a static regression.

    Likelihoods and Durbin–Koopman draws go through the core. The whole DLM serves for the rest, and
    wherever the split kernels give up.
    """

    def __init__(self, memory: Memory, series: Series) -> None:
        super().__init__(memory, series)
        self._parts = cast(Parts, find_parts(series))
        arrays = {name: self._parts.core[name] for name in MATRICES}
        arrays["X"] = regressors(series, self._parts)
        self._core_outputs = {name: memory.tape.output(x) for name, x in arrays.items()}

    @staticmethod
    def cost(series: Series) -> float:
        return cast(Parts, find_parts(series)).cost

    def _scratch(self, X: Array, *, with_path: bool) -> _SplitScratch:
        """Scratch arrays, which the series of a DLM share if they split into the same sizes."""
        T, _, _ = self.series.shape
        p = len(self._parts.start)
        n_regressors = len(self._parts.static) + len(self._parts.gaps)
        stride = self.mean_stride if with_path else T

        def make() -> _SplitScratch:
            return _SplitScratch(
                y=np.empty((T, 1)),
                filtered=empty_filtered(T, 1, p, stride),
                path=empty_path(T if with_path else 0, 1, p),
                E=np.zeros((T + p, X.shape[1])),
            )

        key = (self.series.dlm, p, X.shape, n_regressors, with_path, stride)
        return self.memory.shared(key, make)

    def _split_fields(self, fallback: Task, *, with_path: bool) -> Split:
        parts = self._parts
        arrays = self.memory.views(self._core_outputs)
        scratch = self._scratch(arrays["X"], with_path=with_path)
        core = GeneralSeries(
            system=system_of(arrays, parts.start),
            y=scratch.y,
            filtered=scratch.filtered,
            path=scratch.path,
        )
        return Split(
            whole=self.packed(with_path=with_path).fields,
            core=core,
            dynamic=parts.dynamic,
            static=parts.static,
            gaps=parts.gaps,
            X=arrays["X"],
            E=scratch.E,
            fallback=table([fallback]),
        )

    def split(self) -> Split:
        """The fields of the split likelihood."""
        return self._split_fields(super().likelihood(), with_path=False)

    def likelihood(self, stride: int = 0) -> Task:
        if stride:
            return super().likelihood(stride)
        return self.memory.bind(split_likelihood, self.split())

    def draw_path(self, smoother: Smoother) -> Task:
        whole_draw = super().draw_path(smoother)
        if smoother is not Smoother.DURBIN_KOOPMAN:
            return whole_draw
        return self.memory.bind(split_path, self._split_fields(whole_draw, with_path=True))


class WideWorkspace(GeneralWorkspace):
    """A DLM whose columns are independent given a few common series; see `columns`.

    Likelihoods and `draw_any_path` go through the precision of those series. The general kernels
    serve for the rest, and wherever that precision cannot be factored.
    """

    def __init__(self, memory: Memory, series: Series) -> None:
        super().__init__(memory, series)
        self.form = cast(WideForm, find_form(series))
        self._places = find_places(memory.tape, self.form)
        common = [(source, lag, state) for state, (source, lag) in self.form.lags.items()]
        self._common = np.array(common, np.int64)
        # The general gradient would carry each column's own error as a state.
        self.has_slope = not len(self._places.own)

    @staticmethod
    def cost(series: Series) -> float:
        T, m, _ = series.shape
        form = cast(WideForm, find_form(series))
        return 2_000 + T * (0.2 * m * form.k**2 + 20 * len(form.lags))

    @cached_property
    def solver(self) -> Packed:
        """The fields of the wide kernels."""
        return pack_solver(self.form, self._places, self.memory.registers)

    def likelihood(self, stride: int = 0) -> Task:
        general = super().likelihood(stride)
        if stride:
            return general
        fields = WideLikelihood(solver=self.solver, fallback=table([general]))
        return self.memory.bind(wide_likelihood, fields)

    def draw_any_path(self) -> Task:
        if self.form.origin > 1:
            # The common series do not reach back before the anchor.
            return super().draw_any_path()
        fields = WidePath(
            solver=self.solver,
            common=self._common,
            own=self._places.own,
            is_seen=self.form.is_seen.astype(float, order="C"),
            theta=self._path(with_path=True).theta,
            fallback=table([super().draw_any_path()]),
        )
        return self.memory.bind(wide_path, fields)

    def common_draw(self, held: Array) -> CommonDraw:
        """The fields of the task that draws the common series alone."""
        # The general smoother does not draw a flat state at time 0.
        has_flat_origin = self.form.origin == 0 and len(self.form.starting) < len(self.form.lags)
        return CommonDraw(
            solver=self.solver,
            held=held,
            fallback=table([] if has_flat_origin else [super().draw_any_path()]),
            theta=self._path(with_path=True).theta,
            common=self._common,
        )


def workspace_type(series: Series, needs_general: bool = False) -> type[Workspace]:
    """The quickest workspace for a series. If it `needs_general`, that is a `GeneralWorkspace`."""
    if series.dlm.form.is_level:
        return GeneralWorkspace if needs_general else LevelWorkspace
    if find_form(series):
        return WideWorkspace
    return SplitWorkspace if find_parts(series) else GeneralWorkspace
