"""Print the array operations and host reads in an iteration of each solver: python -m benchmarks.operations."""

import sys

from benchmarks.counting import count_work
from otframe.solvers.registry import registered
from otframe.testing import Data, recipes_for


def counts_of(name):
    """For each conformance recipe on which the solver iterates."""
    solver = registered()[name]
    for recipe in recipes_for(name):
        problem = next(
            own
            for own in (recipe.build(Data.random(*size, 0)) for size in [(20, 24), (5, 6)])
            if solver.declines(own) is None
        )
        if (counts := count_work(problem, name))["iterations"]:
            yield recipe.name, counts


def main():
    for name in sys.argv[1:] or sorted(registered()):
        for recipe, counts in counts_of(name):
            each = (
                f"{counts[kind] / counts['iterations']:.3g}"
                for kind in ("operations", "factorisations", "reads")
            )
            cells = [name, recipe, str(counts["iterations"]), *each, registered()[name].host_work or ""]
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
