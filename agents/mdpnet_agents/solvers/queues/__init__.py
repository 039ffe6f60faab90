"""Each queue as a small average-cost MDP, and the solvers that work on these models at given prices."""
