"""Measure jfunmv beside its peers, and print every figure that the docs quote."""

import argparse
import datetime
import importlib.metadata
import os
import pathlib
import platform
import re

import jax

import accuracy
import choice
import compilation
import derivatives
import dynamics
import exponentials
import first_order
import kernels
import paper
import scale
import structures
import training
from measure import Table

SECTIONS = {
    "products": paper.products,
    "paper": paper.speed,
    "peers": kernels.beside_peers,
    "quspin": exponentials.beside_quspin,
    "nonnormal": exponentials.on_hard_matrices,
    "times": kernels.many_times,
    "auto": kernels.choice_of_method,
    "grid": choice.grid,
    "training": training.beside_hand_written,
    "gradients": derivatives.gradients,
    "diffrax": dynamics.beside_diffrax,
    "reaction": first_order.allen_cahn_beside_diffrax,
    "sums": first_order.sum_beside_one_matrix,
    "structures": structures.beside_newmark,
    "lanczos": structures.beside_lanczos,
    "compilation": compilation.beside_diffrax,
    "memory": dynamics.long_runs,
    "stencils": scale.large_stencils,
    "losses": scale.losses,
    "accuracy": accuracy.experiment_1,
}


def machine() -> str:
    cpus = pathlib.Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}" for name in ("jax", "scipy", "diffrax", "matfree")
    )
    processor = f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}"
    return f"Measured on {datetime.date.today()} on {processor}, backend {jax.default_backend()}, with {versions}."


def write(page: pathlib.Path, name: str, table: Table) -> None:
    """Replace the section between its markers, or add it. The rest of the page stays."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    section, text = f"{opening}\n{table}\n*{machine()}*\n{closing}", page.read_text() if page.exists() else ""
    text, replaced = re.subn(f"{opening}.*?{closing}", lambda _: section, text, flags=re.DOTALL)
    page.write_text(text if replaced else f"{text}\n{section}\n")
    if table.figure is not None:
        table.figure[1].savefig(page.parent / table.figure[0], dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python examples/benchmarks", description=__doc__)
    parser.add_argument(
        "matrices", nargs="?", type=pathlib.Path, help="a folder with orani678.mtx, bcspwr10.mtx and bcsstk06.mtx"
    )
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="the sections to run")
    parser.add_argument(
        "--write", type=pathlib.Path, metavar="PAGE", help="also update this page, such as docs/benchmarks.md"
    )
    arguments = parser.parse_args()
    if arguments.matrices is not None and not arguments.matrices.is_dir():
        parser.error(f"{arguments.matrices} is not a folder")
    if arguments.write is not None and not arguments.write.parent.is_dir():
        parser.error(f"{arguments.write.parent} is not a folder")
    for name in ("orani678", "bcspwr10", "bcsstk06"):
        if arguments.matrices is None or not (arguments.matrices / f"{name}.mtx").exists():
            print(f"No {name}.mtx was given, so its rows are left out.")

    jax.config.update("jax_enable_x64", True)
    print(machine(), end="\n\n")
    for name in arguments.only:
        table = SECTIONS[name](arguments.matrices)
        print(table, flush=True)
        if arguments.write is not None:
            write(arguments.write, name, table)
        jax.clear_caches()


if __name__ == "__main__":
    main()
