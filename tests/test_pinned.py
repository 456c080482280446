"""Values, derivatives and statuses are those of release 0.1.0, for no more products."""

import numpy as np
import pytest

from pinned_calls import CALLS, FILE, results
from reference import assert_close, slow

CASES = [(name, "large") for name in CALLS] + [(name, "small") for name in CALLS if not name.endswith("taylor")]


@pytest.mark.parametrize(
    ("name", "auto"), [case if case[0] == "cosh_sinh-taylor" else slow(*case) for case in CASES], indirect=["auto"]
)
def test_a_call_does_what_the_release_did(name, auto, has_spare_terms):
    computed = results(name)
    with np.load(FILE) as saved:
        pinned = {part: saved[f"{name}.{part}"] for part in computed}
    np.testing.assert_array_equal(computed["status"], pinned["status"])
    is_dense = auto == "small"  # which counts its products in another way
    assert is_dense or has_spare_terms or np.all(computed["matvecs"] <= pinned["matvecs"])
    for i, status in enumerate(pinned["status"]):
        np.testing.assert_array_equal(np.isfinite(computed["values"][i]), np.isfinite(pinned["values"][i]))
        if set(status.strip("[]").replace("'", "").split()) == {"ok"}:
            assert "dense" in computed["method"][i] if is_dense else computed["method"][i] == pinned["method"][i]
            assert_close(computed["values"][i], pinned["values"][i], 1e-11)
            # The sum of cosh and sinh cancels at a negative time, so its gradient has the rounding of the values.
            size = np.linalg.norm(pinned["gradient"][i]) + np.linalg.norm(pinned["values"][i])
            assert np.linalg.norm(computed["gradient"][i] - pinned["gradient"][i]) <= 1e-10 * size
