"""Values, derivatives and statuses are those of release 0.1.0."""

import numpy as np
import pytest

from pinned_calls import CALLS, FILE, TIMES, results
from reference import assert_close, slow

CASES = [(name, "large") for name in CALLS] + [(name, "small") for name in CALLS if not name.endswith("taylor")]


@pytest.mark.parametrize(
    ("name", "auto"), [case if case[0] == "cosh_sinh-taylor" else slow(*case) for case in CASES], indirect=["auto"]
)
def test_a_call_does_what_the_release_did(name, auto):
    computed = results(name)
    with np.load(FILE) as saved:
        pinned = {part: saved[f"{name}.{part}"] for part in computed}
    if name.startswith("cosh") and name.endswith("auto") and auto == "large":  # the changelog has this one
        pinned["status"] = np.where(np.array(TIMES) > 1e7, "max_matvecs", pinned["status"])
    np.testing.assert_array_equal(computed["status"], pinned["status"])
    for i, status in enumerate(pinned["status"]):
        np.testing.assert_array_equal(np.isfinite(computed["values"][i]), np.isfinite(pinned["values"][i]))
        if set(status.strip("[]").replace("'", "").split()) == {"ok"}:
            assert_close(computed["values"][i], pinned["values"][i], 1e-11)
            # The sum of cosh and sinh cancels at a negative time, so its gradient has the rounding of the values.
            size = np.linalg.norm(pinned["gradient"][i]) + np.linalg.norm(pinned["values"][i])
            assert np.linalg.norm(computed["gradient"][i] - pinned["gradient"][i]) <= 1e-10 * size
