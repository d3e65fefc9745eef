"""Transport under a fixed cost, `<C, P>`: the problem, its solvers, and its result."""
