"""Write tables into the docs, and draw the summary from the headlines that they leave there."""

import json
import pathlib
import re

from measure import Headline, Table, duration, verdict

_HEADLINE = "<!-- headline {} -->"
_FASTER, _SLOWER = "#0072b2", "#d55e00"


def write(page: pathlib.Path, name: str, table: Table, machine: str) -> None:
    """The rest of the page stays. A README beside the page's folder repeats the summary, if it has a place for it."""
    notes = "".join(_HEADLINE.format(json.dumps(line, ensure_ascii=False)) + "\n" for line in table.headlines)
    if table.rows:
        _replace(page, name, f"{table}\n*{machine}*\n{notes}")
    for file, figure in table.figures.items():
        figure.savefig(page.parent / file, dpi=90)
    if not table.headlines:
        return
    lines = [Headline(*json.loads(found)) for found in re.findall(_HEADLINE.format("(.*?)"), page.read_text())]
    lines.sort(key=lambda line: -line.speed_up)
    _draw(lines, page.parent / "speed.png")
    readme = page.parent.parent / "README.md"
    if readme.exists() and "<!-- summary -->" in readme.read_text():
        _replace(readme, "summary", _summary([line for line in lines if line.in_readme]))


def _replace(page: pathlib.Path, name: str, body: str) -> None:
    """Between its markers, or else at the end."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    section, text = f"{opening}\n{body}{closing}", page.read_text() if page.exists() else ""
    text, replaced = re.subn(f"{opening}.*?{closing}", lambda _: section, text, flags=re.DOTALL)
    page.write_text(text if replaced else f"{text}\n{section}\n")


def _summary(lines: list[Headline]) -> str:
    table = Table("", "", ["job", "beside", "jfunmv is", "its first call"])
    for line in lines:
        table.add(line.job, line.peer, verdict(line.speed_up), duration(line.first_call))
    return f"\n{table.body}\n\n"


def _draw(lines: list[Headline], path: pathlib.Path) -> None:
    import matplotlib.pyplot as plt  # the section for a device runs without it

    figure, axes = plt.subplots(figsize=(10.5, 1 + 0.36 * len(lines)), layout="constrained")
    speed_ups = [line.speed_up for line in lines]
    bars = axes.barh(
        [f"{line.job}  |  {line.peer}".replace("`", "") for line in lines],
        [speed_up - 1 for speed_up in speed_ups],
        left=1,
        color=[_FASTER if speed_up >= 1 else _SLOWER for speed_up in speed_ups],
    )
    for bar, line in zip(bars, lines, strict=True):
        text, place = f" {verdict(line.speed_up)}; first call {line.first_call:.0f} s", max(line.speed_up, 1)
        axes.text(place, bar.get_center()[1], text, va="center", fontsize=9)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(min(*speed_ups, 1) / 1.5, 60 * max(*speed_ups, 1)), ylim=(len(lines) - 0.4, -0.6))
    axes.set(xlabel="the peer's time over jfunmv's, once both are compiled")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90)
    plt.close(figure)
