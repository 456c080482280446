"""Run the tutorials, for their pictures."""

import functools
import pathlib
import re
from typing import Any

import jax

from measure import Table, duration, once

_DOCS = pathlib.Path(__file__).parents[2] / "docs"


def pictures(folder: pathlib.Path | None) -> Table:
    table = Table("The tutorials", "Each from top to bottom, in float32, with compilation.", ["tutorial", "time"])
    for page in sorted(_DOCS.glob("tutorial-*.md")):
        text, namespace = page.read_text("utf-8"), dict[str, Any]()
        code = "\n".join(re.findall(r"^```python\n(.*?)^```$", text, re.DOTALL | re.MULTILINE))
        with jax.enable_x64(False):
            _, seconds = once(functools.partial(exec, code, namespace))
        table.add(f"[{text.splitlines()[0].removeprefix('# ')}]({page.name})", duration(seconds))
        table.figures[f"{page.stem}.png"] = namespace["figure"]
    return table
