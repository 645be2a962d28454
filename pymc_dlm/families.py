"""How observations relate to a DLM's signal x, for the `family=` of the three distributions.

Any function from x to a PyMC distribution is a family too.
"""

from ._model.observations.family.named import (
    Binomial,
    Family,
    Gamma,
    NegativeBinomial,
    Poisson,
    StudentT,
    Volatility,
)

__all__ = ["Binomial", "Family", "Gamma", "NegativeBinomial", "Poisson", "StudentT", "Volatility"]
