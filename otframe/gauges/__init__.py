"""Norms of the displacement covariance, for `Spectral`."""

from otframe.gauges.norms import KyFan, Schatten

__all__ = [
    "KyFan",
    "Schatten",
]
