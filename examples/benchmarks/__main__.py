"""Measure jfunmv beside its peers, and print every figure that the docs quote."""

import argparse
import datetime
import importlib.metadata
import os
import pathlib
import pkgutil
import platform
import re
import sys

import jax

import pages

# A section is imported when it runs, so that it needs only its own packages.
SECTIONS = {
    "training": "training:beside_hand_written",
    "waves": "waves:beside_peers",
    "quspin": "exponentials:beside_quspin",
    "lanczos": "structures:beside_lanczos",
    "stiffness": "stiffness:beside_modes_by_hand",
    "structures": "structures:beside_newmark",
    "meshes": "meshes:beside_scipy",
    "adaptive": "adaptive:beside_diffrax",
    "gradients": "derivatives:gradients",
    "compilation": "compilation:beside_diffrax",
    "stencils": "scale:large_stencils",
    "device": "device:beside_a_bare_loop",
    "accuracy": "accuracy:experiment_1",
    "paper": "paper:beside_its_tables",
    "tutorials": "tutorials:pictures",
}
_PACKAGES = "jax", "scipy", "diffrax", "matfree", "quspin"


def machine() -> str:
    cpus = pathlib.Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    hardware = f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}"
    if jax.default_backend() != "cpu":
        hardware = f"one {jax.devices()[0].device_kind}, beside {hardware}"
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES if name in sys.modules)
    return f"Measured on {datetime.date.today()} on {hardware}, with {versions}."


def main() -> None:
    parser = argparse.ArgumentParser(prog="python examples/benchmarks", description=__doc__)
    parser.add_argument("matrices", nargs="?", type=pathlib.Path, help="a folder with orani678.mtx and bcspwr10.mtx")
    usual = [name for name in SECTIONS if (name == "device") != (jax.default_backend() == "cpu")]
    parser.add_argument(
        "--only", nargs="+", choices=SECTIONS, default=usual, help="by default a GPU runs `device`, and a CPU the rest"
    )
    parser.add_argument(
        "--write", type=pathlib.Path, metavar="PAGE", help="also update this page, such as docs/benchmarks.md"
    )
    arguments = parser.parse_args()
    if arguments.matrices is not None and not arguments.matrices.is_dir():
        parser.error(f"{arguments.matrices} is not a folder")
    if arguments.write is not None and not arguments.write.parent.is_dir():
        parser.error(f"{arguments.write.parent} is not a folder")
    for name in ("orani678", "bcspwr10"):
        if arguments.matrices is None or not (arguments.matrices / f"{name}.mtx").exists():
            print(f"No {name}.mtx was given, so any rows that need it are left out.")

    sys.path.append(str(pathlib.Path(__file__).parent.parent))  # some problems are the examples' own
    jax.config.update("jax_enable_x64", True)
    for name in arguments.only:
        table = pkgutil.resolve_name(SECTIONS[name])(arguments.matrices)
        print(table if table.rows else table.method, machine(), sep="\n", end="\n\n", flush=True)
        if arguments.write is not None:
            pages.write(arguments.write, name, table, machine())
        jax.clear_caches()


if __name__ == "__main__":
    main()
