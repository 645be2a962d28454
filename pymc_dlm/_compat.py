"""Whatever differs between PyMC 5.28 and 6, PyTensor 2 and 3, or ArviZ 0.x and 1.x."""

from typing import Any

import pytensor
from pytensor.graph.op import Op

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3


class DifferentiableOp(Op):
    """An Op whose subclasses define `pullback`, the name that PyTensor 3 gave to `L_op`."""

    if not _PYTENSOR_3:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


class ChainHooks:
    """Routes the hook that hands each chain its generator, under either name, to `start_chain`."""

    def start_chain(self, rng: Any) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.start_chain(rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.start_chain(rng)
