"""The registers of a tape, and the tasks that are bound to them."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

from .._kernels.runtime.jit import Array
from .._kernels.runtime.tasks import Task, bind
from .nodes import Output, Tape, Tensor


class Memory:
    """Tensors are first placed. After `allocate`, tasks work on views of them."""

    registers: Array

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._tasks: list[Task] = []
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` returned for this key the first time."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def place(self, tensor: Tensor) -> Output:
        """Lay a tensor out, once however often it is asked for."""
        return self.shared(id(tensor), lambda: (self.tape.output(tensor), tensor))[0]

    def allocate(self) -> None:
        self.registers = self.tape.run()

    def views(self, outputs: Mapping[str, Output]) -> dict[str, Array]:
        return {name: output.view(self.registers) for name, output in outputs.items()}

    def bind(self, function: Callable[..., float], fields: Any) -> Task:
        return self.hold(bind(function, fields))

    def hold(self, task: Task) -> Task:
        """Make a task live as long as the memory."""
        self._tasks.append(task)
        return task

    def name_of(self, address: int) -> str:
        return next(task.name for task in self._tasks if task.packed.address == address)
