"""The frame problem: its Bellman maps, its solvers and the controller built on them."""
