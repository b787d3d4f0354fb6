"""Run the tutorials, and put what they print and draw into the manual.

Usage: python docs/tools/tutorials.py [PAGE.md ...]
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).resolve().parents[1]
TUTORIALS = ("tutorial.md", "first-molecule.md", "first-model.md", "first-functional.md")
_CODE_AND_OUTPUT = re.compile(r"```python\n(.*?)```\n(\n```text\n.*?```\n)?", re.DOTALL)


def with_outputs(text: str) -> str:
    """Return a page in which each block of code is followed by what it prints."""
    namespace: dict[str, object] = {}

    def executed(found: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(found[1], "the tutorial", "exec"), namespace)
        output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{found[1]}```\n{output}"

    return _CODE_AND_OUTPUT.sub(executed, text)


def draw_window(path: Path, delay: int = 3, stride: int = 4) -> None:
    """Draw one entry of Q, with the steps of a window and the step that they predict."""
    steps = np.arange(23)
    values = np.sin(steps / 4.2) + 0.25 * np.sin(steps / 1.7)
    target = 20
    window = target - stride * np.arange(1, delay + 2)
    figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    ax.plot(steps[:target], values[:target], "o", color="0.75", ms=4, label="other steps")
    label = f"the window: delay + 1 = {delay + 1} steps"
    ax.plot(window, values[window], "o", color="C0", ms=10, label=label)
    ax.plot(target, values[target], "*", color="C3", ms=16, label="the predicted step")
    for first, last, height, name in (
        (window[1], window[0], -1.5, f"stride = {stride} steps"),
        (window[-1], target, -2.1, "memory = (delay + 1) × stride × dt"),
    ):
        ax.annotate("", (first, height), (last, height), arrowprops={"arrowstyle": "<->"})
        ax.text((first + last) / 2, height + 0.08, name, ha="center", va="bottom")
        ax.vlines([first, last], height, values[[first, last]], color="0.6", ls=":", lw=1)
    ax.set(xlabel="step", ylabel="one entry of Q", yticks=[], ylim=(-2.4, 1.6), xticks=steps[::2])
    ax.legend(loc="upper right", fontsize="small")
    figure.savefig(path, dpi=110)


def main() -> None:
    plt.rcParams.update({"figure.figsize": (7, 4), "savefig.dpi": 100})
    draw_window(DOCS / "pictures/window.png")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["RDMCORE_CACHE"] = folder
        for name in sys.argv[1:] or TUTORIALS:
            text = with_outputs((DOCS / name).read_text(encoding="utf-8"))
            (DOCS / name).write_text(text, encoding="utf-8")
            for picture in set(re.findall(r"\(pictures/(.*?)\)", text)) & set(os.listdir()):
                shutil.copy(picture, DOCS / "pictures")


if __name__ == "__main__":
    main()
