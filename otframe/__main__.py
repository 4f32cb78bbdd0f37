"""`python -m otframe`: print versions and usable backends, and compile the kernels ahead of the first solve."""

from __future__ import annotations

import argparse
import platform
import time
from importlib import metadata

import numpy as np

import otframe as otf
from otframe.backends.registry import adapter_named, adapters
from otframe.kernels.threads import thread_count

_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "array-api-compat",
    "array-api-extra",
    "torch",
    "distributed",
    "scikit-learn",
)


def version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def devices_of(name: str) -> str:
    try:
        adapter = adapter_named(name)
    except otf.BackendError:
        return "not installed"
    return ", ".join(f"{name}:{adapter.device_name(device)}" for device in adapter.devices()) or "no device"


def warm_kernels() -> None:
    """Solve one problem down each compiled path."""
    random = np.random.default_rng(0)
    for dtype in (np.float64, np.float32):
        for size, dimension, epsilons in (
            (1500, 2, (0, 1)),
            (200, 20, (0, 5)),
            (5000, 1, (0,)),
            (4200, 3, (20,)),
        ):
            x, y = random.normal(size=(2, size, dimension)).astype(dtype)
            for epsilon in epsilons:
                geometry = otf.geometry.PointCloud(x, y, memory_budget=2**25)
                otf.solve(otf.Balanced(x, y, geometry=geometry, epsilon=epsilon)).certificate()
        images = [otf.Measure.grid(image).normalized() for image in random.random((2, 24, 24)).astype(dtype)]
        for blur in (0, 1e-4):
            otf.solve(otf.Balanced(images[0], images[1], epsilon=blur))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m otframe", description=__doc__)
    parser.add_argument("--no-warm", action="store_true", help="only print; do not compile")
    options = parser.parse_args()
    print(f"otframe {otf.__version__}, Python {platform.python_version()}, {thread_count()} threads")
    print("Packages", *(f"  {package:17} {version_of(package)}" for package in _PACKAGES), sep="\n")
    print(
        "Backends", *(f"  {adapter.name:17} {devices_of(adapter.name)}" for adapter in adapters()), sep="\n"
    )
    if not options.no_warm:
        print("Compiling the kernels...", end=" ", flush=True)
        started = time.perf_counter()
        warm_kernels()
        print(f"ready after {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    main()
