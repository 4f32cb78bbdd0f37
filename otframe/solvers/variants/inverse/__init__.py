"""The solvers of `Inverse`."""
