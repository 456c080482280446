"""Run the tutorials, for their pictures."""

import pathlib
import re
from typing import Any

import jax

from measure import Table

_DOCS = pathlib.Path(__file__).parents[2] / "docs"


def pictures(folder: pathlib.Path | None) -> Table:
    table = Table("The tutorials", "The tutorials have drawn their pictures.", [])
    for page in sorted(_DOCS.glob("tutorial-*.md")):
        text, namespace = page.read_text("utf-8"), dict[str, Any]()
        code = "\n".join(re.findall(r"^```python\n(.*?)^```$", text, re.DOTALL | re.MULTILINE))
        with jax.enable_x64(False):
            exec(code, namespace)
        table.figures[f"{page.stem}.png"] = namespace["figure"]
    return table
