"""Files and expressions to a checked scenario, and a scenario to the flat system solvers read."""
