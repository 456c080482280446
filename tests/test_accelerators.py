"""What can be shown of GPUs and TPUs on a CPU: their form of the loops, their waits, and the dtypes in a program."""

import contextlib
import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jfunmv
import problems
import waits
from counter import Counter
from jfunmv._core import loops
from jfunmv._operators.frozen import freeze, thaw
from reference import assert_close, dense, expm, mostly_slow, normal

pytestmark = pytest.mark.cpu

N = 300  # a mass matrix of this order is solved by iteration
K, M = problems.tridiagonal(N, -1.0, 2.0), problems.tridiagonal(N, 1 / 6, 2 / 3)
DRIFT = scipy.sparse.csr_array(0.3 * scipy.sparse.eye_array(N, k=-1) - K)
SMALL = normal(0, 8, 8)


def action(option, method):
    return functools.partial(jfunmv.funmv, option=option, method=method, throw=False, max_matvecs=10**5)


def with_mass(t, A, b):
    force = jfunmv.Load(b, np.float32([0, 1, 0]), 1.0)
    mass = M.astype(b.dtype)
    return jfunmv.wave(t, jfunmv.as_operator(A, mass=mass), b, 0, force=force, report=True, throw=False)


def of_three_times(call):
    return lambda t, A, b: call(t * np.float32([1, 0.3, 0]), A, b)


# A call and its matrix.
JOBS = {
    "chebyshev": (action("cos_sin", "chebyshev"), K),
    "taylor": (action("cos_sin", "taylor"), K),
    "dense": (action("exp", "dense"), SMALL - SMALL.T),
    "segment": (action("exp", "chebyshev"), DRIFT),
    "auto": (action("cos_sinc_sqrt", "auto"), K),
    "taylor for exp": (action("exp", "taylor"), DRIFT),
    "many times by chebyshev": (
        lambda t, A, b: action("cos_sin", "chebyshev")(t * np.arange(9.0, dtype="f") / 8, A, b),
        K,
    ),
    "many times by taylor": (of_three_times(action("cos_sinc_sqrt", "taylor")), K),
    "many times by dense": (of_three_times(action("cos_sin", "dense")), SMALL + SMALL.T),
    "many times on a segment": (of_three_times(action("exp", "chebyshev")), DRIFT),
    "samples": (lambda t, A, b: jfunmv.funm_multiply(lambda x: jnp.cos(t * x), A, b, report=True, throw=False), K),
    "a mass and a load": (with_mass, K),
}


def value_and_gradient(call):
    def loss(moved):
        result = call(*moved)
        return sum(
            jnp.sum(y.real * jnp.cos(jnp.arange(y.shape[-1], dtype=y.real.dtype)))
            for y in jax.tree.leaves(result.value)
        ), result

    return jax.jit(lambda *moved: eqx.filter_grad(loss, has_aux=True)(moved))


def in_both_forms(run):
    with waits.as_on_an_accelerator():
        blocked = run()
    return blocked, run()


@pytest.mark.parametrize("name", mostly_slow(JOBS, "chebyshev", "taylor", "dense"))
def test_the_blocked_loops_agree_with_the_plain_ones(name):
    call, A = JOBS[name]
    op, b = jfunmv.as_operator(A), normal(1, A.shape[0])
    cases = [(t, op, b) for t in (0.0, 0.01, 0.7, 3.3, 19.0, 75.0, np.nan)] + [(5.0, op, 0 * b)]
    if name not in ("samples", "a mass and a load"):
        cases.append((1e17, op, b))

    def run():
        program = value_and_gradient(call)
        return [program(*case) for case in cases]

    blocked, plain = in_both_forms(run)
    assert {"ok", "nonfinite_input"} <= {
        str(np.ravel(list(map(str, jax.tree.map(jnp.ravel, r.status))))[0]) for _, r in plain
    }
    for (gradient, result), (plain_gradient, plain_result) in zip(blocked, plain, strict=True):
        assert np.all(result.status == plain_result.status)
        for part, expected in zip(
            *map(jax.tree.leaves, [(gradient, result.value), (plain_gradient, plain_result.value)]), strict=True
        ):
            np.testing.assert_array_equal(np.isnan(part), np.isnan(expected))
            assert_close(np.nan_to_num(part), np.nan_to_num(expected), 1e-11)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["chebyshev", "taylor", "dense"])
def test_blocked_loops_under_a_vmap_over_unlike_matrices_in_single_precision(method):
    A, b, sizes = K[:40, :40].toarray(), normal(1, 40), np.array([0, 0.02, 1, 40])

    def loss(size):
        return jfunmv.cos_sin(
            1.0, jfunmv.as_operator(size * np.float32(A), hermitian=True), np.float32(b), method=method
        )[1][7]

    with waits.as_on_an_accelerator():
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.float32(sizes))
    exact = np.array([dense("cos_sin", size, A) @ b for size in sizes])
    assert_close(values, exact[:, 1, 7], 1e-4)
    assert_close(slopes, exact[:, 0] @ A[7], 1e-4)


def test_each_loop_takes_exactly_its_steps():
    def append(i, digits):
        return (3 * digits + i + 1) % 1009

    def after_one_block(count):
        done, digits = loops.one_block(count, append, jnp.int32(0), (2, 4, 10))
        return jax.lax.fori_loop(done, count, append, digits)

    def each_form(count):
        zero = jnp.int32(0)
        return (
            loops.over_range(zero, count, append, zero, (8, 3), usual=13),
            after_one_block(count),
            loops.with_short_loops(count, lambda loop: loop(append, zero), (2, 5, 9)),
            loops.while_left(
                lambda loop: count - loop[0], lambda loop: (loop[0] + 1, append(*loop)), (zero, zero), (8, 3)
            )[1],
        )

    counts = np.arange(30, dtype=np.int32)
    expected = [[functools.reduce(lambda digits, i: append(i, digits), range(count), 0) for count in counts]] * 4
    for form in (contextlib.nullcontext, waits.as_on_an_accelerator):
        with form():
            np.testing.assert_array_equal(jax.jit(lambda counts: jax.lax.map(each_form, counts))(counts), expected)
            np.testing.assert_array_equal(jax.jit(jax.vmap(each_form))(counts), expected)


@pytest.mark.parametrize("job", mostly_slow(waits.JOBS, "Chebyshev", "Taylor"))
def test_a_gpu_would_seldom_wait_for_the_host(job):
    plain, blocked = (waits.work_of(job, form) for form in (contextlib.nullcontext, waits.as_on_an_accelerator))
    assert 0 < blocked.waits <= (100 if job == "`make_plan`" else blocked.products / 8) < plain.waits
    assert blocked.products <= 1.15 * plain.products


def test_a_gpu_holds_the_columns_of_a_sparse_sweep_side_by_side():
    """It then reads A once for them all. A function may prefer each column whole, as an FFT does."""

    def has_them_so(A):
        program = jax.jit(lambda B: action("cos_sin", "chebyshev")(50.0, A, B).value)
        text = program.trace(normal(1, N, 3)).lower(lowering_platforms=("cuda",)).as_text()
        return any(f"tensor<{N}x3xf64>" in line for line in text.splitlines() if "stablehlo.while" in line)

    assert has_them_so(jfunmv.as_operator(K))
    assert not has_them_so(jfunmv.as_operator(lambda x: 2 * x - jnp.roll(x, 1) - jnp.roll(x, -1), hermitian=True))


def test_blocks_add_at_most_three_terms_to_a_series_and_stats_count_them():
    def run():
        counter, b = Counter(), normal(1, N)
        op = jfunmv.as_operator(lambda x: K.toarray() @ counter(x), hermitian=True)
        program = jax.jit(lambda t: action("exp", "taylor")(t, op, b).stats)
        return [(program(t), counter.during(functools.partial(program, t))) for t in (1e-5, 0.8, -6.0, 20.0, -150.0)]

    for (blocked, made), (plain, _) in zip(*in_both_forms(run), strict=True):
        assert made == blocked.matvecs + blocked.plan_matvecs
        assert (blocked.degree, blocked.scaling) == (plain.degree, plain.scaling)
        assert 0 <= blocked.matvecs - plain.matvecs <= 3 * 2 * plain.scaling  # a term is in A², and a step one series


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["chebyshev", "taylor", "segment"])
def test_the_program_that_is_exported_for_a_gpu_runs_on_a_cpu(name):
    call, A = JOBS[name]
    op, b = jfunmv.as_operator(A), normal(1, N)
    program = jax.jit(lambda t: jax.tree.leaves(call(t, op, b).value)[0])
    exported = jax.export.export(
        program, platforms=["cuda"], disabled_checks=[jax.export.DisabledSafetyCheck.platform()]
    )
    assert exported(40.0).mlir_module().count("stablehlo.while") > program.lower(40.0).as_text().count(
        "stablehlo.while"
    )
    exact = expm(40 * A.toarray()) if name == "segment" else expm(40j * A.toarray()).real
    assert_close(exported(40.0).call(40.0), exact @ b, 1e-11)


def stepped(t, A, b):
    y = jfunmv.integrate(A, lambda t, y: -(y**3), b, b, t, 3, filter="grimm-hochbruck", throw=False)[0][-1]
    y = jfunmv.normalized_exp(t, A, jfunmv.heat(t, A, y, force=b, throw=False), throw=False)[0]
    return jfunmv.evolve(A, lambda t, y: -(y**3), y, t, 3, report=True, throw=False)


def with_a_plan(t, A, b):
    plan = jfunmv.make_plan(A, "cosh_sinh")
    b = jfunmv.exp(t, 0.5j * jfunmv.as_operator(A, spectrum=(0, 4.0), mass=2.0, trace=300.0), b, throw=False).real
    result = jfunmv.funmv(t, A, b * plan.cost(t), "cosh_sinh", plan=plan, observe=np.arange(3), throw=False)
    return jfunmv.funmv(1j * t, (A + t * A).shift(1), b * result.value[0][0], "exp", throw=False)


@pytest.mark.parametrize("name", mostly_slow([*JOBS, "steps", "a plan"], "auto"))
def test_a_single_precision_program_holds_no_double_with_x64_on(name):
    call, A = {**JOBS, "steps": (stepped, K), "a plan": (with_a_plan, K)}[name]
    op, b = jfunmv.as_operator(A.astype(np.float32)), np.ones(A.shape[0], np.float32)
    program = jax.jit(lambda t: jax.tree.leaves(value_and_gradient(call)(t, op, b)))
    # For a large `eigh`, JAX's own code for a TPU has float64 scalars.
    has_large_eigh = name in ("auto", "steps", "a plan", "a mass and a load")
    platforms = ["cpu", "cuda", "rocm" if has_large_eigh else "tpu"]
    text = jax.export.export(program, platforms=platforms)(np.float32(1)).mlir_module()
    # JAX passes a Python float to its own functions as a float64 constant, which they convert at once.
    literal = (
        r"stablehlo.constant dense<[^>]*> : tensor<f64>|stablehlo.convert .*\(tensor<f64>\) -> |func\.func |call @"
    )
    assert [line for line in text.splitlines() if re.search(r"[<x]f64>", line) and not re.search(literal, line)] == []


def test_a_frozen_double_is_rounded_to_single_precision_by_its_bits():
    ties = 1 + 2.0**-24 * np.arange(8)
    values = np.r_[0, -0.0, np.inf, -np.inf, np.nan, 1e-300, 1e300, 3.4028235e38, 3.4028236e38, 1.2e-38, ties, -ties]
    values = np.r_[values, normal(0, 1000) * 10 ** np.linspace(-30, 40, 1000)]
    with np.errstate(over="ignore"):
        np.testing.assert_array_equal(thaw(freeze(jnp.asarray(values)), np.float32), np.float32(values), strict=True)


@pytest.mark.exhaustive
def test_xla_folds_those_constants():
    arguments = np.float32(1), jfunmv.as_operator(K.astype(np.float32)), np.ones(N, np.float32)
    text = value_and_gradient(JOBS["auto"][0]).lower(*arguments).compile().as_text()
    assert set(re.findall(r"\b([fc]\d+)\[", text)) == {"f32", "c64"}


@pytest.mark.parametrize("name", mostly_slow(JOBS, "chebyshev"))
def test_a_double_precision_program_for_a_tpu_says_so_if_it_holds_complex_numbers(name):
    def text(dtype, *platforms):
        call, A = JOBS[name]
        op, b = jfunmv.as_operator(A.astype(dtype)), np.ones(A.shape[0], dtype)
        program = jax.jit(lambda t: call(t, op, b).value)
        return jax.export.export(program, platforms=platforms)(dtype(1)).mlir_module()

    if "complex<f64>" not in text(np.float64, "cuda"):
        assert "complex<f64>" not in text(np.float64, "tpu")
        return
    with pytest.raises(TypeError, match=r"TPU has no complex128.*float32"):
        text(np.float64, "tpu")
    with pytest.warns(UserWarning, match="TPU has no complex128"):
        text(np.float64, "cpu", "tpu")
    assert "complex<f64>" not in text(np.float32, "tpu")
