"""From a problem to its solution: choosing a solver, running it, and returning the results."""
