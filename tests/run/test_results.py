"""Results in their users' own readers: xarray, VTK, a spreadsheet and a picture viewer."""

import csv
import sys
import tracemalloc
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray
from launch import launch
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

import braidpde
from braidpde import Grid, Neumann, Problem
from braidpde._app.main import main
from braidpde._run.files import picture

AXES = np.linspace(0, 1, 7) ** 2, np.linspace(-1, 2, 5), np.array([0, 0.1, 0.5, 2])
ODD_NAMES = '=1+1,"a"', "<b> & é$"
OLD = Path(__file__).parents[1] / "formats/results-1.h5"


def run(path, dimension, fields, factor=1.0):
    def initial(*x):
        u = factor * sum((i + 1) * np.sin(c) for i, c in enumerate(x))
        return u if fields == 1 else [u, 2 - u]

    grid = Grid(points=AXES[:dimension], boundary=Neumann(), fields=fields)
    problem = Problem.on_grid(grid, lambda t, u, patch: patch.laplacian(u), initial, (0, 0.1))
    return braidpde.solve(problem, tol=1e-4, save_at=[0, 0.03, 0.1], output=path)


def command(*words):
    return main(list(map(str, words)))


def series(path):
    """Yield each time of a collection, with the grid that VTK reads for it."""
    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLRectilinearGridReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        yield float(entry.get("timestep")), reader.GetOutput()


@pytest.mark.parametrize("fields", [1, 2, ODD_NAMES], ids=str)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_every_reader_sees_the_same_values(dimension, fields, tmp_path):
    solution, axes = run(path := tmp_path / "u.h5", dimension, fields), "xyz"[:dimension]
    u = solution.u.reshape(3, -1, *map(len, AXES[:dimension]))
    for engine in (None, "netcdf4", "h5netcdf"):
        with xarray.open_dataset(path, engine=engine) as data:
            assert data.u.dims == ("t", *["field"] * (fields != 1), *axes)
            assert np.array_equal(data.u, solution.u) and np.array_equal(data.t, solution.t)
            assert all(np.array_equal(data[name], x) for name, x in zip(axes, AXES, strict=False))
    data = braidpde.open_results(path).to_xarray()
    assert data.equals(solution.to_xarray())
    assert np.array_equal(data[ODD_NAMES[1]], u[:, 1]) if fields == ODD_NAMES else "u" in data

    assert command("export", path, tmp_path / "a & b.pvd") == 0
    times, grids = zip(*series(tmp_path / "a & b.pvd"), strict=True)
    assert times == (0, 0.03, 0.1)
    assert np.array_equal(vtk_to_numpy(grids[0].GetXCoordinates()), AXES[0])
    names = fields if fields == ODD_NAMES else ["u"]
    values = np.column_stack([vtk_to_numpy(grids[1].GetPointData().GetArray(n)) for n in names])
    assert np.array_equal(values, u[1].T.reshape(values.shape))

    assert command("export", path, tmp_path / "u.csv") == 0
    header, *rows = csv.reader((tmp_path / "u.csv").read_text().splitlines())
    assert np.array_equal(np.array(rows, float)[:, -1], u[:, -1].ravel())
    assert header[: dimension + 1] == ["t", *axes]
    assert fields != ODD_NAMES or header[-2:] == ["'" + fields[0], fields[1]]
    assert command("plot", path) == 0 and Image.open(tmp_path / "u.png").width > 800


def test_complex_fields_in_files_and_pictures(tmp_path):
    solution = run(path := tmp_path / "u.h5", 1, 1, 1 + 2j)
    assert np.array_equal(braidpde.open_results(path).u, solution.u)
    assert command("export", path, tmp_path / "u.pvd") == command("plot", path) == 0
    *_, (_, grid) = series(tmp_path / "u.pvd")
    assert np.array_equal(vtk_to_numpy(grid.GetPointData().GetArray("u_im")), solution.u[-1].imag)


def test_the_first_format_opens_plots_and_exports_without_mpi(tmp_path):
    program = f"""
import sys, braidpde
from braidpde._app.main import main
old = {str(OLD)!r}
assert braidpde.open_results(old).to_xarray().u.dims[:2] == ("t", "x")
assert not main(["plot", old, "--out", "u.png"]) and not main(["export", old, "u.pvd"])
assert not {{"mpi4py.MPI", "petsc4py.PETSc", "numba"}} & set(sys.modules)
"""
    done = launch([sys.executable, "-c", program], cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_export_holds_one_time_at_a_time(tmp_path):
    problem = Problem.on_grid(Grid((60, 60)), lambda t, u, patch: -u, 1.0, (0, 1))
    braidpde.solve(problem, save_at=np.linspace(0, 1, 300), output=tmp_path / "u.h5")
    tracemalloc.start()
    assert command("export", tmp_path / "u.h5", tmp_path / "u.pvd") == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "u.h5").stat().st_size / 8


def test_a_movie_a_time_and_a_field(tmp_path, capsys):
    run(path := tmp_path / "u.h5", 2, ("T", "c"))
    assert command("plot", path, "--out", tmp_path / "u.gif", "--field", "c", "--log-time") == 0
    assert Image.open(tmp_path / "u.gif").n_frames == 3
    assert command("plot", path, "--time", 0.03) == 0
    for flags, cure in (("--field", "d"), "choose from T, c"), (("--time", 7), "keep within"):
        assert command("plot", path, *flags) == 2 and cure in capsys.readouterr().err


def test_robertsons_picture_shows_its_transient_and_its_small_species(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(picture, "save_figure", lambda figure, path: figures.append(figure))
    braidpde.solve(braidpde.load_problem("robertson"), plot=tmp_path / "u.png")
    axes = figures[0].axes[1]
    t, y = axes.lines[0].get_data()
    assert axes.get_xscale() == "log" and axes.get_ylim()[1] < 1e-4
    assert y.max() == pytest.approx(3.65e-5, rel=0.01) and (t < t[y.argmax()]).sum() > 3
