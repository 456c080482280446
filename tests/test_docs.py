import doctest
import pathlib
import re

import jax
import jax.numpy as jnp
import pytest
import scipy

import jfunmv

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


@pytest.mark.parametrize("name", jfunmv.__all__)
def test_every_public_name_has_an_example_that_holds(name):
    known = {"jfunmv": jfunmv, "jnp": jnp, "scipy": scipy}
    example = doctest.DocTestParser().get_doctest(getattr(jfunmv, name).__doc__, known, name, None, 0)
    with jax.enable_x64(False):
        outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
    assert f"::: jfunmv.{name}\n" in (ROOT / "docs/api.md").read_text("utf-8")


def test_every_status_is_explained():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/failure.md").read_text("utf-8"), re.MULTILINE)
    assert tuple(listed) == jfunmv.Status.words
