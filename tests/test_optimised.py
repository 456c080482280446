"""The other tests hurry XLA. These run with its default flags, as users do, which takes a process of their own."""

import os
import pathlib
import subprocess
import sys

import pytest

from reference import METHODS, grid, slow


def run_optimised(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-W", "error", pathlib.Path(__file__).with_name("optimised.py"), *arguments]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=500)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(("problem", "method"), grid(["stencil", "graph"], METHODS, quick=[("stencil", "chebyshev")]))
def test_values_and_gradients_with_the_default_flags(problem, method):
    run_optimised(problem, method)


@pytest.mark.cpu
@pytest.mark.parametrize("job", ["value", slow("gradient")])
def test_the_default_programs_stay_small(job):
    run_optimised("fusions", job)
