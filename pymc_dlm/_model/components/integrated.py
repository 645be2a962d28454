"""The states of an integrated ARMA process.

Let u be the autoregression u_t = Σ φ_k u_{t−k} + ε_t, and let the differences be 1 − Σ δ_k B^k, of
degree n. The process is then

    x_t = Σ δ_k x_{t−k} + u_t + Σ θ_k u_{t−k}.

The first n states are *sums*. The k-th holds the terms of x_{t+k−1} that date from before t, so

    x_t = a_{1,t} + u_t,      a_{k,t+1} = a_{k+1,t} + δ_k x_t + θ_k u_t.

The other states are u and its lags. Terms of the moving average beyond lag n enter the last sum
from those lags, or x itself if there are no sums. Since the sums also carry the moving average,
the airline model has 14 states, where lags of both x and u would make 27.

The sums map to the next n values of x by a triangle with a unit diagonal, whatever φ and θ are. So
a flat prior on them gives exactly the likelihood of the differenced series.
"""

from typing import NamedTuple

from .entries import Entries, Entry
from .lag_polynomials import Polynomial


class Integrated(NamedTuple):
    """The coefficients φ, θ and δ above, by lag."""

    phi: Polynomial
    theta: Polynomial
    delta: Polynomial

    @property
    def n_sums(self) -> int:
        return max(self.delta, default=0)

    @property
    def n_lags(self) -> int:
        """The number of states that are u or a lag of it."""
        return count_lags(max(self.phi, default=0), max(self.theta, default=0), self.n_sums)

    def state_names(self) -> list[str]:
        sums = ["past" if k == 0 else f"past_{k}_ahead" for k in range(self.n_sums)]
        lags = ["ar" if k == 0 else f"ar_lag{k}" for k in range(self.n_lags)]
        return sums + lags

    def observation(self) -> list[Entry]:
        """F."""
        n = self.n_sums
        F: list[Entry] = [0.0] * (n + self.n_lags)
        F[0] = F[n] = 1.0
        if n == 0:
            for lag, theta in self.theta.items():
                F[lag] = theta
        return F

    def transition(self) -> Entries:
        """G."""
        n = self.n_sums
        G: Entries = {(k, k + 1): 1.0 for k in range(n - 1)}
        for lag, delta in self.delta.items():
            G[lag - 1, 0] = delta
            G[lag - 1, n] = delta
        if n > 0:
            for lag, theta in self.theta.items():
                place = (lag - 1, n) if lag <= n else (n - 1, lag)
                G[place] = G.get(place, 0.0) + theta
        G |= {(n, n + lag - 1): phi for lag, phi in self.phi.items()}
        G |= {(n + k, n + k - 1): 1.0 for k in range(1, self.n_lags)}
        return G


def count_lags(ar_degree: int, ma_degree: int, n_sums: int) -> int:
    """How many values of u the states must hold, for polynomials of these degrees."""
    return max(ar_degree, ma_degree - n_sums + 1, 1)
