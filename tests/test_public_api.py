"""The public names and signatures. To accept an addition, run this file: `python -m tests.test_public_api`."""

import importlib
import inspect
from pathlib import Path

import otframe
from otframe.solvers.registry import registered

PINNED = Path(__file__).with_name("public_api.txt")
SUBMODULES = ["integrations.dask", "integrations.sklearn", "integrations.torch", "testing"]


def parameters(function):
    try:
        signature = inspect.signature(function)
    except ValueError:
        return ""
    bare = [
        parameter.replace(annotation=inspect.Parameter.empty) for parameter in signature.parameters.values()
    ]
    return str(inspect.Signature(bare))


def describe(path, item):
    if not inspect.isclass(item):
        yield path + parameters(item)
        return
    ours = [base for base in item.__mro__ if base.__module__.startswith("otframe.")]
    yield path + (parameters(item.__init__) if any("__init__" in vars(base) for base in ours) else "")
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        member = inspect.getattr_static(item, name)
        is_method = inspect.isfunction(member) or isinstance(member, staticmethod | classmethod)
        inherited_by_a_solver = issubclass(item, otframe.Solver) and item is not otframe.Solver
        if not inherited_by_a_solver and not name.endswith("_request"):  # scikit-learn generates those
            yield f"{path}.{name}" + (parameters(getattr(item, name)) if is_method else "")


def public_api():
    packages = [name for name in otframe.__all__ if inspect.ismodule(getattr(otframe, name))]
    for path in ["otframe", *(f"otframe.{name}" for name in packages + SUBMODULES)]:
        module = importlib.import_module(path)
        for name in sorted(module.__all__):
            if not inspect.ismodule(item := getattr(module, name)):
                yield from describe(f"{path}.{name}", item)


def test_the_public_api_is_the_pinned_one():
    assert list(public_api()) == PINNED.read_text().splitlines()


def test_every_built_in_solver_is_exported():
    built_in = {
        type(solver) for solver in registered().values() if type(solver).__module__.startswith("otframe.")
    }
    assert built_in <= {getattr(otframe.solvers, name) for name in otframe.solvers.__all__}


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in public_api()))
