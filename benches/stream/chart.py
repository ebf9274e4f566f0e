"""Draws the output of `cargo bench --bench steady -- stream-by-hour`, from stdin, into a file."""

import json
import sys

import matplotlib.pyplot as plt

COLOURS = {"on": "#1769aa", "off": "#d1600a"}


def draw(runs: dict[str, dict[str, list[int]]], path: str) -> None:
    # Text stays text, and the same figures give the same file.
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 10})
    figure, (stored, written) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for grouping, colour in COLOURS.items():
        style = {"color": colour, "label": f"grouping {grouping}"}
        stored.plot([size / 1e6 for size in runs[grouping]["stored"]], linewidth=1, **style)
        written.plot([size / 1e6 for size in runs[grouping]["written"]], **style)
    for axes, floor, title in [(stored, "live", "Stored"), (written, "flushed", "Written so far")]:
        axes.plot([size / 1e6 for size in runs["on"][floor]], "--", color="#555", label=floor)
        axes.set(title=f"{title}, MB", xlabel="hours", xlim=(0, None), ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    draw(json.load(sys.stdin)["stream-by-hour"], sys.argv[1])
