import contextlib
import gc
import importlib.metadata
import os
import pathlib

import pytest

# Nearly all of the suite's time is compilation, so XLA is told to hurry, unless --optimised is given.
_flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.update(MPLBACKEND="Agg", OPENBLAS_NUM_THREADS="1", TQDM_DISABLE="1")

import jax  # noqa: E402

import measure  # noqa: E402
import problems  # noqa: E402
import waits  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)


def pytest_addoption(parser):
    parser.addoption("--backend", choices=["cpu", "gpu"], default="cpu", help="where the tests run")
    parser.addoption("--blocked", action="store_true", help="run a CPU with the accelerators' form of the loops")
    parser.addoption("--exhaustive", action="store_true", help="also run the cases that take long to compile")
    parser.addoption(
        "--matrices", type=pathlib.Path, help="a folder of Matrix Market files, for the tests on real matrices"
    )
    parser.addoption("--optimised", action="store_true", help="compile with XLA's default flags, as users do")


def pytest_configure(config):
    # XLA reads its settings when JAX first computes, and the tests' own processes inherit them.
    if config.getoption("--backend") == "cpu":
        os.environ.setdefault("XLA_FLAGS", "" if config.getoption("--optimised") else " ".join(_flags))
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    else:
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share the device
        if jax.default_backend() != "gpu":
            raise pytest.UsageError(
                "--backend=gpu needs a GPU, and JAX finds none. Is its CUDA or ROCm plugin installed?"
            )
    if config.getoption("--blocked"):
        stack = contextlib.ExitStack()
        stack.enter_context(waits.as_on_an_accelerator())
        config.add_cleanup(stack.close)
    config.addinivalue_line("markers", "cpu: concerns XLA's code for a CPU, or needs its four host devices")
    config.addinivalue_line("markers", "exhaustive: runs only with --exhaustive")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--exhaustive"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("exhaustive")])
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]


def _has_plain_loops(config):
    return config.getoption("--backend") == "cpu" and not config.getoption("--blocked")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and not _has_plain_loops(item.config):
        pytest.skip("only for a CPU")


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """The tests' own jitted programs hold many memory mappings, and XLA crashes at Linux's limit of 65,530."""
    if measure.mappings() > 45_000:
        jax.clear_caches()
        gc.unfreeze()
    # What earlier tests traced is millions of objects, which the collector would walk again and again.
    gc.collect()
    gc.freeze()


@pytest.fixture
def auto(request, monkeypatch):
    """Unless its parameter is "small", "auto" takes Chebyshev and Taylor at any order, and for a diagonal too."""
    size = getattr(request, "param", "large")
    if size == "large":
        for limit in ("_ALWAYS_DENSE", "_LARGEST_SPARSE", "_LARGEST_DENSE"):
            monkeypatch.setattr(f"jfunmv._solve.choose.{limit}", 0)
        monkeypatch.setattr("jfunmv._solve.choose.goes_by_modes", lambda method, binding: False)
    return size


@pytest.fixture
def has_spare_terms(pytestconfig):
    """Whether Taylor's series run on to the end of a block. test_accelerators.py bounds what that adds."""
    return not _has_plain_loops(pytestconfig)


@pytest.fixture
def real_matrix(request):
    def read(name):
        matrix = problems.read(request.config.getoption("--matrices"), name)
        if matrix is None:
            pytest.skip(f"needs {name}.mtx in --matrices")
        return matrix

    return read


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains the name of each program that XLA compiles. Meanwhile jfunmv drops none of its own."""
    monkeypatch.setattr("jfunmv._core.programs.BUDGET", float("inf"))
    seen = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
