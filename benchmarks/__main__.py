"""Run rows, print them, and with --write put them in the tables of docs/benchmarks.md."""

import argparse
import importlib
import multiprocessing
import pkgutil
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import rows
from benchmarks.harness import RACES, TRIALS, duration, run_libraries, run_race, run_trial

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def load_rows():
    for module in pkgutil.iter_modules(rows.__path__):
        importlib.import_module(f"{rows.__name__}.{module.name}")


def sender(library):
    return importlib.import_module("torch").from_numpy if library == "torch" else lambda array: array


def race_cells(name, options):
    row = RACES[name]
    if options.parity:
        numpy, torch = run_libraries(name, options.seed, [sender("numpy"), sender("torch")])
        return [duration(numpy), duration(torch), f"{torch / numpy:.2f}×"]
    ours, theirs = run_race(name, options.seed, sender(options.library), alone=options.alone)
    if options.alone:
        return [duration(ours)]
    ratio = theirs / ours
    shown = f"**{ratio:.0f}×**" if ratio >= 10 else f"**{ratio:.1f}×**"
    return [
        row.workload,
        duration(ours),
        f"{row.rival}: {duration(theirs)}",
        shown,
        f"{row.floor:g}×",
        f"{row.goal:g}×",
    ]


def isolated_trial(name, seed, library):
    load_rows()
    return run_trial(name, seed, sender(library))


def trial_cells(name, options):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        from benchmarks.__main__ import isolated_trial  # importable by the child under this name

        seconds, peak, accuracy = process.submit(isolated_trial, name, options.seed, options.library).result()
    return [TRIALS[name].workload, duration(seconds), f"{peak / 1e6:.0f} MB", accuracy]


def write(name, line, table):
    """Replace the row of this name in its own table, or add it at the end. Other tables share the names."""
    before, marker, after = PAGE.read_text().partition(f"\n<!-- end of {table} -->")
    prose, gap, body = before.rpartition("\n\n")
    body, replaced = re.subn(rf"^\| {re.escape(name)} \|.*$", lambda _: line, body, flags=re.MULTILINE)
    PAGE.write_text(prose + gap + (body if replaced else f"{body}{line}\n") + marker + after)


def main():
    load_rows()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join([*RACES, *TRIALS])}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--library", choices=["numpy", "torch"], default="numpy", help="of otframe's inputs")
    exclusive = parser.add_mutually_exclusive_group()
    exclusive.add_argument("--alone", action="store_true", help="time otframe only")
    exclusive.add_argument(
        "--parity", action="store_true", help="race NumPy arrays against torch CPU tensors"
    )
    exclusive.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.names) - {*RACES, *TRIALS}:
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    for name in options.names or [*RACES, *([] if options.parity else TRIALS)]:
        cells = race_cells(name, options) if name in RACES else trial_cells(name, options)
        line = "| " + " | ".join([name, *cells]) + " |"
        print(line, flush=True)
        if options.write:
            write(name, line, "races" if name in RACES else "trials")


if __name__ == "__main__":
    main()
