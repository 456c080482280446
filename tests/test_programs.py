"""What a call compiles, and what stays compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfunmv
import problems
from jfunmv._core import programs
from measure import mappings
from reference import N, assert_close, dense, hermitian, normal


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


def test_a_forced_wave_holds_no_more_loops_than_a_free_one():
    op, b = jfunmv.as_operator(problems.laplacian(3)), np.ones(9)
    free, forced = (
        jax.jit(lambda t, op, b, force: jfunmv.wave(t, op, b, b, force=force)).lower(1.0, op, b, force).as_text()
        for force in (None, b)
    )
    assert forced.count("stablehlo.while") == free.count("stablehlo.while") > 0


@pytest.mark.skipif(not mappings(), reason="counts Linux's memory mappings")
@pytest.mark.parametrize("mapped", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_what_stays_compiled_is_bounded_and_spares_the_users_programs(mapped, monkeypatch, compilations):
    monkeypatch.setattr(programs, "BUDGET", 1000)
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
