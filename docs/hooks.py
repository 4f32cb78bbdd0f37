"""MkDocs hooks: the parts of the manual that are generated from the package and the examples."""

import ast
import importlib
import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

import otframe
from otframe.solvers.registry import problem_types, registered

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
SUBMODULES = ["integrations.torch", "integrations.sklearn", "integrations.dask", "testing"]


def solver_table():
    rows = []
    for name, solver in registered().items():
        kinds = ", ".join(kind.__name__ for kind in problem_types(solver))
        summary = " ".join(inspect.getdoc(solver).split("\n\n")[0].split()).replace("|", "\\|")
        notes = ["Runs only when named."] * (not solver.automatic) + ["Takes `init`."] * solver.warm_starts
        rows.append(
            f"| {kinds} | `{name}` | {' '.join([summary, *notes])} | {solver.host_work or 'nothing'} |"
        )
    return "\n".join(["| Problem | Solver | Method | On the host |", "|---|---|---|---|", *sorted(rows)])


def gallery():
    sections = []
    for example in EXAMPLES:
        title, _, text = ast.get_docstring(ast.parse(example.read_text())).partition("\n")
        code = f"<details><summary>examples/{example.name}</summary>\n\n```py\n{example.read_text()}```\n\n</details>"
        sections.append(
            f"## {title.rstrip('.')}\n\n{text}\n\n![{title}](gallery/{example.stem}.png)\n\n{code}"
        )
    return "\n\n".join(sections)


def reference():
    modules = [name for name in otframe.__all__ if inspect.ismodule(getattr(otframe, name))]
    sections = []
    for path in ["otframe", *(f"otframe.{name}" for name in modules + SUBMODULES)]:
        module = importlib.import_module(path)
        members = (getattr(module, name) for name in module.__all__)
        sections.append(f"## {path}")
        sections += [
            f"::: {item.__module__}.{item.__name__}" for item in members if not inspect.ismodule(item)
        ]
    return "\n\n".join(sections)


def readme():
    return (ROOT / "README.md").read_text().replace("](docs/", "](")


def on_files(files, config):
    for picture in (ROOT / "output" / f"{example.stem}.png" for example in EXAMPLES):
        if picture.exists():  # strict mode reports a missing one
            files.append(File.generated(config, f"gallery/{picture.name}", abs_src_path=str(picture)))
    return files


def on_page_markdown(markdown, **context):
    makers = {maker.__name__: maker for maker in (solver_table, gallery, reference, readme)}
    return re.sub(r"<!-- generated: (\w+) -->", lambda found: makers[found[1]](), markdown)
