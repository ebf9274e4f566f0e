"""Draws the table under "Speed" in the README. Usage: speed_chart.py README CHART"""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

WIN, LOSS = "#1769aa", "#d1600a"


def read_table(readme: str) -> list[tuple[str, str, float]]:
    """Each row's job, peer and ratio."""
    section = readme.partition("\n## Speed\n")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \|.*\|.*\((.+)\) \| \**([\d.]+)\** \|$", section, re.MULTILINE)
    if not rows:
        raise SystemExit("the README has no table of speeds")
    return [(job.replace("`", ""), peer, float(ratio)) for job, peer, ratio in rows]


def draw(rows: list[tuple[str, str, float]], path: str) -> None:
    # Text stays text, and the same figures give the same file.
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 10})
    figure, axes = plt.subplots(figsize=(9, 0.9 + 0.3 * len(rows)), layout="constrained")
    jobs, _, ratios = zip(*rows, strict=True)
    colours = [WIN if ratio < 1 else LOSS for ratio in ratios]
    bars = axes.barh(jobs, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:g} × {peer}" for _, peer, ratio in rows], padding=4)
    axes.axvline(1, color="#555")
    axes.set(xscale="log", xlim=(min(ratios) / 5, max(ratios) * 4))
    axes.set_xlabel("ebbstore's cost as a multiple of the best peer's; left of 1 is better")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    draw(read_table(Path(sys.argv[1]).read_text()), sys.argv[2])
