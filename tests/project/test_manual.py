"""Every example in the README and the manual runs, in its page's order, in one folder."""

import os
import re
import runpy
import sys
from pathlib import Path

import pytest
from launch import launch

from braidpde._api.options import FIELDS, flag

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [page for page in PAGES if BLOCK.search(page.read_text())]
# These install, or need a cluster. The tests of set-up, packaging and scaling cover them.
ELSEWHERE = re.compile(r"(make|source|conda|module|pip|sbatch|salloc) .*|.*--launcher.*")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.long] * (page.stem == "paper")) for page in PAGES],
    ids=lambda page: page.stem,
)
def test_the_examples_of_a_page_run(page, tmp_path):
    (tmp_path / "run_scaling.sh").symlink_to(ROOT / "run_scaling.sh")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    settings = {"PATH": path, "BRAIDPDE_PYTHON": sys.executable}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "sh":
            commands = ELSEWHERE.sub("", code).replace(".venv/bin/python", "python")
            done = launch(["bash", "-ec", commands], None, 400, tmp_path, settings)
        elif name := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / name[1]).write_text(code)
            continue
        elif page.stem == "gallery":  # the catalogue's own code, which has its own tests
            continue
        else:
            done = launch([sys.executable, "-c", code], cwd=tmp_path)
        assert done.returncode == 0 and "warning" not in done.stderr.lower(), code + done.stderr


def test_the_gallery_is_that_of_the_catalogue():
    gallery = runpy.run_path(str(ROOT / "docs/make/gallery.py"))
    assert (ROOT / "docs/gallery.md").read_text() == gallery["page"](), "run `make gallery`"


def test_every_flag_is_described():
    text = (ROOT / "docs/options.md").read_text()
    assert not [name for name in FIELDS if not re.search(rf"`{flag(name)}[ `]", text)]
