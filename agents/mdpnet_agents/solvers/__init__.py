"""The solvers behind optima, lower bounds and the planning controllers."""
