"""The forward pass: the Kalman filter, its diffuse start and its shortcuts."""
