"""The solvers: generated kernels, random streams and the ODE."""
