"""Semi-discrete transport, which no rival solves with exact cells."""

import numpy as np

import otframe as otf
from benchmarks.harness import trial


def _semidiscrete_trial(name, description, picture):
    @trial(name, f"10,000 uniform sites to a mass error of 1e-8, from {description}")
    def prepare(seed, put):
        from skimage import data

        density = otf.Density(put(picture(data))).normalized()
        sites = put(np.random.default_rng(seed).random((10_000, 2)))
        otf.solve(otf.Balanced(density, sites[:200, :]))  # compiles
        return lambda: otf.solve(otf.Balanced(density, sites), tol=1e-8)


_semidiscrete_trial("semi-discrete", "the 512×512 camera image", lambda data: 1.0 * data.camera())
_semidiscrete_trial(
    "semi-discrete-gaps", "the horse silhouette, two thirds empty", lambda data: 1.0 - data.horse()
)
