import doctest
import operator
import pathlib
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jfunmv
import jfunmv.diffrax
from reference import assert_close

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_every_code_block_runs(page):
    namespace = {}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        if page.name == "README.md" and language == "sh":
            continue  # these install and start the tests; .ci/run runs them
        assert language == "python"
        with jax.enable_x64(False):
            exec(compile(code, str(page), "exec"), namespace)


@pytest.mark.parametrize("name", [*jfunmv.__all__, *(f"diffrax.{name}" for name in jfunmv.diffrax.__all__)])
def test_every_public_name_has_an_example_that_holds(name):
    known = {"jfunmv": jfunmv, "jnp": jnp, "scipy": scipy, "diffrax": diffrax} | vars(jfunmv.diffrax)
    example = doctest.DocTestParser().get_doctest(operator.attrgetter(name)(jfunmv).__doc__, known, name, None, 0)
    with jax.enable_x64(False):
        outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
    assert f"::: jfunmv.{name}\n" in (ROOT / "docs/api.md").read_text("utf-8")


def test_every_status_is_explained():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/failure.md").read_text("utf-8"), re.MULTILINE)
    assert tuple(listed) == jfunmv.Status.words


@pytest.mark.exhaustive
def test_each_call_in_a_table_solves_the_equation_beside_it():
    """Each equation has the names that its calls use, its start, and the slope of its state."""
    K, M = np.array([[2.0, -1.0], [-1.0, 3.0]]), np.array([[4.0, 1.0], [1.0, 9.0]])
    y0, v0, f = np.array([[1.0, 0.5], [0.0, 2.0], [3.0, -1.0]])
    s, dt, alpha, beta, t = np.array([1.0, 0.0]), 0.8, 0.3, 0.1, 0.8
    names = vars(jfunmv) | {"t": t, "y0": y0, "v0": v0, "f": f, "s": s, "dt": dt, "alpha": alpha, "beta": beta}
    plain, with_mass = names | {"A": K}, names | {"A": jfunmv.as_operator(K, mass=M)}
    text = "".join(page.read_text("utf-8") for page in PAGES)
    with_mass["load"] = eval(re.search(r"`load = (.*?)`", text)[1], with_mass)

    def structure(t, x):
        y, v = x[:2], x[2:]
        return np.r_[v, np.linalg.solve(M, f * (1 - t / dt) - (alpha * M + beta * K) @ v - K @ y)]

    equations = {
        "y′ = Ay": (plain, y0, lambda t, y: K @ y),
        "y′ + Ay = f": (plain, y0, lambda t, y: f - K @ y),
        "y′ + Ay = f·s(t)": (plain, y0, lambda t, y: f * (1 - t / dt) - K @ y),
        "y″ + Ay = f": (plain, np.r_[y0, v0], lambda t, x: np.r_[x[2:], f - K @ x[:2]]),
        "My″ + (αM + βK)y′ + Ky = f·s(t)": (with_mass, np.r_[y0, v0], structure),
        "My′ + Ky = f·s(t)": (with_mass, y0, lambda t, y: np.linalg.solve(M, f * (1 - t / dt) - K @ y)),
    }
    for equation, (namespace, start, slope) in equations.items():
        calls = re.findall(rf"^\| {re.escape(equation)}[: ][^|]*\| `(.*)` \|$", text, re.MULTILINE)
        exact = scipy.integrate.solve_ivp(slope, (0, t), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        assert calls
        for call in calls:
            assert_close(np.ravel(eval(call, namespace)), exact, 1e-10)
