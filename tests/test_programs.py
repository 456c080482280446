"""What a call compiles, and what stays compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfunmv
import problems
from jfunmv._core import programs
from measure import mappings
from reference import N, as_if_large, assert_close, dense, hermitian, normal, slow

pytestmark = as_if_large


def test_an_eager_call_compiles_the_fallback_only_when_it_is_needed(compilations):
    b = normal(0, 7)
    honest, false = (
        jfunmv.as_operator(A, hermitian=True) for A in (hermitian(0, 7), 9 * np.eye(7, k=1) - np.eye(7, k=-1))
    )
    assert jfunmv.funmv(5.0, honest, b, "cos_sinc").stats.method == "chebyshev"
    compilations.clear()
    result = jfunmv.funmv(5.0, false, b, "cos_sinc")
    assert result.stats.method == "taylor"
    assert compilations.count("jit(attempt)") == 1
    assert_close(np.stack(result.value), dense("cos_sinc", 5.0, false @ np.eye(7)) @ b)


def test_a_further_shape_compiles_only_the_stages_that_hold_vectors(compilations):
    def call(side, t):
        op, b = jfunmv.as_operator(problems.laplacian(side)), jnp.asarray(normal(side, side**2))
        compilations.clear()
        C, _ = jfunmv.cos_sinc_sqrt(t, op, b)
        assert_close(C, problems.on_laplacian(lambda x: np.cos(t * np.sqrt(x)), np.asarray(b)))
        return {name.removeprefix("jit(").removesuffix(")") for name in compilations}

    call(11, 100.0)
    assert call(13, 3.0) == {"enter", "_screen", "blank", "_start", "_through_table", "_unscaled", "_leave"}
    assert call(13, 100.0) == {"_extend"}


@pytest.mark.exhaustive
def test_a_call_in_stages_does_what_one_program_does(subtests):
    def call(t, A, B):
        return jfunmv.funmv(t, jfunmv.as_operator(A, hermitian=True), B, "exp", throw=False)

    program, H, B = jax.jit(call), hermitian(0), jnp.asarray(normal(1, N, 2))
    avoiding = jnp.zeros((N, 2)).at[0].set(1)
    cases = {
        "no Lanczos step": (0.1j, H, B),
        "Lanczos steps": (30.0 + 0j, H, B),
        "three tables of coefficients": (9000j, np.diag(np.linspace(-1, 1, N)), B),
        "a false declaration": (9j, normal(0, N, N), B),
        "a column that avoids the growth": (9.0 + 0j, np.diag(np.arange(N, dtype=float)), avoiding),
        "overflow": (1e4 + 0j, H, B),
        "over the cap": (1e12j, H, B),
        "NaN": (1j, H, B.at[0, 1].set(np.nan)),
    }
    for name, (t, A, columns) in cases.items():
        with subtests.test(name):
            given = np.array(columns)
            staged, whole = call(t, A, columns), program(t, A, columns)
            np.testing.assert_array_equal(columns, given)
            assert (str(staged.status), str(staged.stats)) == (str(whole.status), str(whole.stats))
            np.testing.assert_allclose(staged.value, whole.value, rtol=1e-10)
            if staged.ok:
                assert_close(staged.value, dense("exp", t, A)[0] @ given, 1e-10)


def test_a_forced_wave_holds_no_more_loops_than_a_free_one():
    op, b = jfunmv.as_operator(problems.laplacian(3)), np.ones(9)
    free, forced = (
        jax.jit(lambda t, op, b, force: jfunmv.wave(t, op, b, b, force=force)).lower(1.0, op, b, force).as_text()
        for force in (None, b)
    )
    assert forced.count("stablehlo.while") == free.count("stablehlo.while") > 0


@pytest.mark.cpu
@pytest.mark.skipif(not mappings(), reason="counts Linux's memory mappings")
@pytest.mark.parametrize(("mapped", "budget"), [slow(False, 1000), slow(True, 2000)])
def test_what_stays_compiled_is_bounded_and_spares_the_users_programs(mapped, budget, monkeypatch, compilations):
    monkeypatch.setattr(programs, "BUDGET", budget)
    theirs, A = jax.jit(lambda x: jnp.sin(x)), normal(0, N, N)

    def call(columns):
        B = np.ones((N, columns))
        y = jax.vmap(lambda b: jfunmv.exp(1.0, A, b), 1, 1)(B) if mapped else jfunmv.exp(1.0, A, B)
        assert_close(y, dense("exp", 1.0, A)[0] @ B)
        return mappings()

    theirs(1.0)
    call(11)
    kept = [call(columns) for columns in range(12, 19)]
    # Programs are dropped at every second shape, so the count goes up and down by one program's share.
    assert min(np.diff(kept)) < 0
    assert max(kept[-2:]) - max(kept[:2]) < max(np.diff(kept))
    compilations.clear()
    theirs(1.0)
    assert not compilations
