"""The errors with which a step declines a model."""

from pytensor.tensor import TensorVariable

USE_NUTS = "Use NUTS: call pm.sample() without step=."


class RefusalError(ValueError):
    """A step cannot leave this model's posterior invariant."""


class LatentRefusalError(RefusalError):
    """A kind cannot update a latent variable that it had claimed.

    A step that is being built catches this, and leaves the variable to another step.
    """

    def __init__(
        self, title: str, variable: TensorVariable | None = None, reason: str = ""
    ) -> None:
        # Unpickling passes the whole message as the only argument.
        message = title
        if variable is not None:
            message = f"{title} cannot update {variable}, because {reason}."
        super().__init__(message)
        self.variable = variable
        self.reason = reason
