"""The registers of a finished tape, and the compiled tasks that are bound to them.

A task holds the bare addresses of its arrays, so the registers must not move once it is bound.
The work therefore has two phases. First every tensor that a task will read is given its `place`.
Then `allocate` makes the registers, and tasks are bound to `views` of them.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

from .._kernels.runtime.jit import Array
from .._kernels.runtime.tasks import Packed, Task, bind
from .nodes import Output, Tape, Tensor

_Made = TypeVar("_Made")


class Memory:
    """Holds a tape's registers, and keeps alive everything that tasks know only by address."""

    registers: Array  # set by `allocate`

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._tasks: list[Task] = []
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, make: Callable[[], _Made]) -> _Made:
        """What `make` returned the first time that this key was asked for."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def place(self, tensor: Tensor) -> Output:
        """Lay a tensor out in the registers, only once however often it is asked for."""
        # The tensor is stored too, so that no other can get its id.
        output, _ = self.shared(id(tensor), lambda: (self.tape.output(tensor), tensor))
        return output

    def allocate(self) -> None:
        """Make the registers, evaluated at the tape's example inputs."""
        self.registers = self.tape.run()

    def views(self, outputs: Mapping[str, Output]) -> dict[str, Array]:
        """Placed tensors as arrays that follow the registers."""
        return {name: output.view(self.registers) for name, output in outputs.items()}

    def bind(self, function: Callable[..., float], fields: Packed | tuple[object, ...]) -> Task:
        """A task that runs a kernel on these fields, and lives as long as the memory."""
        return self.hold(bind(function, fields))

    def hold(self, task: Task) -> Task:
        """Make a task live as long as the memory."""
        self._tasks.append(task)
        return task

    def name_of(self, address: int) -> str:
        """The name of the task whose fields are at this address."""
        return next(task.name for task in self._tasks if task.packed.address == address)
