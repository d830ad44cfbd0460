"""The wheel: what it holds, and that it runs the main job away from the checkout."""

import json
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
from launch import launch

import braidpde

ROOT = Path(__file__).resolve().parents[2]


def succeed(argv, **options):
    result = launch([str(word) for word in argv], **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    # With no --wheel it is built from the source archive, which checks that archive too.
    succeed([sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT], cwd=folder)
    (path,) = folder.glob("*.whl")
    return path


def test_wheel_holds_the_package_and_the_catalogue_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    information = f"braidpde-{braidpde.__version__}.dist-info"
    sources = {str(path.relative_to(ROOT)) for path in ROOT.glob("braidpde/**/*.py")}
    catalogue = {f"braidpde/_catalogue/{path.name}" for path in ROOT.glob("problems/*.py")}
    assert "braidpde/_catalogue/heat.py" in names
    assert f"{information}/licenses/LICENSE" in names
    package = {name for name in names if not name.startswith(information)}
    assert package == sources | catalogue | {"braidpde/py.typed"}


@pytest.mark.slow
def test_installed_wheel_runs_the_main_job_on_two_ranks(wheel, tmp_path):
    home = tmp_path / "clean"
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    site = Path(sysconfig.get_path("purelib", vars={"base": home, "platbase": home}))
    # This environment's dependencies, without the checkout.
    ours = ROOT, ROOT / "tests", *(ROOT / "tests").iterdir()
    borrowed = [entry for entry in sys.path if entry and Path(entry) not in ours]
    (site / "dependencies.pth").write_text("\n".join(borrowed))
    install = "install", "--no-index", "--no-deps", "--ignore-installed", wheel
    succeed([python, "-m", "pip", *install], cwd=tmp_path)

    where = succeed([python, "-c", "import braidpde; print(braidpde.__file__)"], cwd=tmp_path)
    assert Path(where.strip()).is_relative_to(site)
    job = home / "bin" / "braidpde", "heat", "--p", "2", "--json", "run.json"
    succeed(job, ranks=2, cwd=tmp_path, timeout=300)
    summary = json.loads((tmp_path / "run.json").read_text())
    assert (summary["status"], summary["time_ranks"]) == ("converged", 2)


def test_citation_names_this_version():
    assert f"\nversion: {braidpde.__version__}\n" in (ROOT / "CITATION.cff").read_text()
