"""Transport from a density or a sampler to atoms."""
