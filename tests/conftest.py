import os

# The tests' matrices are tiny, and BLAS threads that spin beside other test workers slow them a hundredfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MKL_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from tests.helpers import Library

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("long", settings.get_profile("quick"), max_examples=2000, derandomize=False)
settings.load_profile("quick")

BACKENDS = ["numpy", "torch", "strict:device1"]


def pytest_addoption(parser):
    parser.addoption("--backend", action="append", help="run on this backend, such as cupy or torch:cuda")


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", metafunc.config.getoption("--backend") or BACKENDS)


@pytest.fixture
def on(backend):
    """Sends test data to each backend in turn: `on([0, 1])`, `on(x, "float32")`."""
    return Library(backend)
