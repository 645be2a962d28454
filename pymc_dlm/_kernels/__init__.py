"""The compiled numerical code. It imports Numba and NumPy, and never PyMC.

- `runtime` compiles and caches kernels, binds them into tasks, and interprets the tape.
- `linalg` has the operations on small matrices.
- `kalman` has the filter, the smoothers and the draws of a path.
- `moves` has the tasks from which the samplers are assembled.
- `posterior` has the tasks that run after a fit.

Kernels do not check bounds. Most of them write into arrays that their caller has made. The model
keeps the textbook's letters: y_t = A + F θ_t + v_t and θ_t = c + G θ_{t−1} + w_t, where v_t has
covariance V, w_t has covariance W, and θ_0 has mean m0 and covariance C0. A series has T times,
m observed columns and p states. Row t of the data is time t + 1.
"""
