"""Write the gallery from the catalogue, and draw the manual's pictures: `make gallery`."""

import ast
import re
import runpy
import tempfile
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import braidpde

ROOT = Path(__file__).resolve().parents[2]
FIGURES = ROOT / "docs/figures"
HEAD = """# Gallery

Each of these problems is one short file in `problems/`, which you can copy and change. Its
parameters are its flags. This command solves one, and draws the picture that is shown here:

```sh
python -m braidpde cooled-sphere --plot cooled-sphere.png
```

The last panel of each picture shows the step sizes.
"""


def problems() -> dict[str, Path]:
    paths = sorted((ROOT / "problems").glob("*.py"))
    return {path.stem.replace("_", "-"): path for path in paths}


def section(name: str, path: Path) -> str:
    """Return a problem's docstring as prose, its code without that, and its picture."""
    source = path.read_text()
    (function,) = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    lines, docstring = source.splitlines(), function.body[0]
    head, body = lines[function.lineno - 1 : docstring.lineno - 1], lines[docstring.end_lineno :]
    code = "\n".join(head) + "\n" + "\n".join(body).strip("\n")
    paragraphs = ast.get_docstring(function).split("\n\n")
    if len(paragraphs) > 1 and " = " in paragraphs[1]:  # the equation
        paragraphs[1] = textwrap.indent(paragraphs[1], "    ")
    picture = f"![The solution of {name}](figures/gallery/{name}.png)"
    return "\n\n".join([f"## {name}", *paragraphs, f"```python\n{code}\n```", picture]) + "\n"


def page() -> str:
    return "\n".join([HEAD, *(section(*entry) for entry in problems().items())])


def draw_run(problem: braidpde.Problem, name: str, path: Path, **options: float) -> None:
    """Save a run's picture with few colours, which keeps the repository small."""
    problem._origin.setdefault("problem", name)
    braidpde.solve(problem, plot=path, **options)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def draw_readme() -> None:
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "phases.py")).write_text(code)
        draw_run(runpy.run_path(str(path))["problem"](), path.name, FIGURES / "readme.png")


def draw_cycle() -> None:
    """Parareal on a damped wave, with one backward Euler step as the coarse method."""
    rate, edges = -0.25 + 1j, np.linspace(0, 4, 7)
    h, t = edges[1], np.linspace(0, 4, 200)
    u = (1 - rate * h) ** -np.arange(7.0)
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    titles = "A sweep from a coarse guess", "A sweep after one correction", "After two corrections"
    for axes, title in zip(figure.subplots(1, 3, sharey=True), titles, strict=True):
        axes.plot(t, np.exp(rate * t).real, ":", color="0.4", label="sequential stepping")
        ends, s = u[:-1] * np.exp(rate * h), np.linspace(0, h, 9)
        for i, start in enumerate(u[:-1]):
            curve = (start * np.exp(rate * s)).real
            axes.plot(
                edges[i] + s, curve, ".-", color=f"C{i // 2}", label=f"rank {i // 2}" * (i % 2)
            )
        axes.vlines(edges[1:], ends.real, u[1:].real, "red", linewidth=2.5, label="residual")
        axes.plot(edges, u.real, "ko", markersize=4, label="C-point")
        axes.set(title=title, xlabel="t", yticks=[])
        for i, defect in enumerate(ends - u[:-1] / (1 - rate * h)):
            u[i + 1] = u[i] / (1 - rate * h) + defect
    axes.legend(fontsize="small")
    figure.savefig(FIGURES / "cycle.png", dpi=90)


if __name__ == "__main__":
    (ROOT / "docs/gallery.md").write_text(page())
    draw_cycle()
    draw_readme()
    for name in problems():
        draw_run(braidpde.load_problem(name), name, FIGURES / f"gallery/{name}.png")
