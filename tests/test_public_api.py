"""The public names and signatures. To accept an addition, run this file: `python -m tests.test_public_api`."""

import ast
import importlib
import inspect
import textwrap
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

import otframe as otf
from otframe.solvers.registry import registered
from otframe.testing import Data
from otframe.testing.recipe import builtin_recipes

PINNED = Path(__file__).with_name("public_api.txt")
SUBMODULES = ["integrations.dask", "integrations.sklearn", "integrations.torch", "testing"]
OPERATORS = {
    f"__{name}__"
    for name in [
        "add",
        "array",
        "call",
        "getitem",
        "iter",
        "len",
        "matmul",
        "mul",
        "neg",
        "rmatmul",
        "rmul",
        "sub",
    ]
}
#: Exported for annotations and `isinstance`. Only otframe builds them.
HANDED_OUT = {otf.Progress, otf.Run, otf.Status}
STANDARD_BASES = {KeyboardInterrupt, RuntimeError, RuntimeWarning, ValueError}


def is_ours(kind):
    return kind.__module__.startswith("otframe.")


def is_public(name):
    return name in OPERATORS or not (name[0] == "_" or name.endswith("_request"))  # scikit-learn adds those


def exports():
    packages = [name for name in otf.__all__ if inspect.ismodule(getattr(otf, name))]
    for path in ["otframe", *(f"otframe.{name}" for name in packages + SUBMODULES)]:
        module = importlib.import_module(path)
        for name in sorted(module.__all__):
            if not inspect.ismodule(item := getattr(module, name)):
                yield f"{path}.{name}", item


def results():
    """One of each thing that the entry points return."""
    data = Data.random(5, 6, 0)
    for recipe in builtin_recipes():
        solution = otf.solve(recipe.build(data), max_iter=3, on_failure="ignore")
        yield solution
        with suppress(otf.InputError):
            yield solution.interpolate(0.5)
    problem = otf.Balanced(*data.measures, epsilon=1)
    plan, image = otf.solve(problem).plan, otf.Measure.grid(np.ones((2, 2)))
    yield from (otf.explain(problem), plan.glue(plan.T), otf.knothe_rosenblatt(image, image))


def reached_classes():
    """The classes that public attributes lead to, from the results."""
    pending, found = list(results()), {}
    while pending:
        item = pending.pop()
        if id(item) in found:
            continue
        found[id(item)] = item
        if is_ours(type(item)):
            for name in own_names(type(item)) - {"T"}:
                with suppress(otf.OTFrameError, AttributeError):
                    pending.append(getattr(item, name))
        elif isinstance(item, tuple | list | dict):
            pending.extend(item.values() if isinstance(item, dict) else item)
    return set(filter(is_ours, map(type, found.values())))


def own_names(kind):
    """The public members and instance attributes that otframe gives a class."""
    names = set()
    for base in filter(is_ours, kind.__mro__):
        names |= {*vars(base), *inspect.get_annotations(base), *assigned_attributes(base)}
    return set(filter(is_public, names))


@cache
def assigned_attributes(kind):
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind))))
    stores = (node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store))
    return {node.attr for node in stores if getattr(node.value, "id", None) == "self"}


def parameters(function):
    kept = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    text = str(inspect.Signature([p.replace(annotation=inspect.Parameter.empty) for p in kept]))
    return text.replace(repr(otf.Balanced), "Balanced")


def members(kind):
    def is_method(name):
        member = inspect.getattr_static(kind, name, None)
        return inspect.isfunction(member) or isinstance(member, staticmethod | classmethod)

    return {name + (parameters(getattr(kind, name)) if is_method(name) else "") for name in own_names(kind)}


def constructor(kind):
    if kind in HANDED_OUT:
        return ""
    if issubclass(kind, tuple):
        return parameters(kind)
    has_one = any("__init__" in vars(base) for base in filter(is_ours, kind.__mro__))
    return parameters(kind.__init__) if has_one else ""


def describe_class(heading, kind, listed):
    """The class with its nearest listed bases, then the members that it adds to theirs."""
    bases = [base for base in kind.__mro__[1:] if base in listed or base in STANDARD_BASES]
    nearest = [base for base in bases if not any(base in other.__mro__[1:] for other in bases)]
    yield heading + "".join(f" < {base.__name__}" for base in nearest)
    if otf.Solver in bases:
        yield f"    name = {kind.name!r}"
    else:
        yield from (f"    {member}" for member in sorted(members(kind).difference(*map(members, bases))))


def public_api():
    exported, first_paths = dict(exports()), {}
    classes = set(filter(inspect.isclass, exported.values()))
    returned = sorted(reached_classes() - classes, key=lambda kind: kind.__name__)
    listed = classes.union(returned)
    for path, item in exported.items():
        if first_paths.setdefault(item, path) != path:
            yield f"{path} = {first_paths[item]}"
        elif inspect.isclass(item):
            yield from describe_class(path + constructor(item), item, listed)
        else:
            yield path + parameters(item)
    for kind in returned:
        yield from describe_class(f"returned, its name not kept: {kind.__name__}", kind, listed)


def test_the_public_api_is_the_pinned_one():
    assert list(public_api()) == PINNED.read_text().splitlines()


def test_every_built_in_solver_is_exported():
    built_in = set(filter(is_ours, map(type, registered().values())))
    assert built_in == {getattr(otf.solvers, name) for name in otf.solvers.__all__}


def test_no_module_imports_a_private_name_from_another():
    imported = [
        f"{path.name} imports {node.module}.{alias.name}"
        for path in Path(otf.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_") and not alias.name.endswith("__")
    ]
    assert not imported


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in public_api()))
