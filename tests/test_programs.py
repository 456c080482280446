"""What a call compiles, and what stays compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfunmv
import problems
from jfunmv._core import programs
from measure import mappings
from reference import N, as_if_large, assert_close, dense, normal, slow

pytestmark = as_if_large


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
