"""Exports and pictures of a TS on a DMDA show each value at its own point."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray
from launch import on_ranks, world
from test_results import command, series
from vtkmodules.util.numpy_support import vtk_to_numpy

import braidpde
from braidpde import Problem
from braidpde._run.files import picture

SIZES = 8, 6, 5
LENGTHS = 2.0, 3.0, 5.0
NAMES = "heat", "salt"


def exact(t, field, x, y=0.0, z=0.0):
    return np.exp(-t) * (1 + x + 10 * y + 100 * z + 1000 * field)


def lines_of(dimension, coordinates):
    pairs = zip(SIZES[:dimension], LENGTHS, strict=False)
    return [np.linspace(0, end if coordinates == "uniform" else n - 1, n) for n, end in pairs]


def run(path, dimension, dof, coordinates="uniform", names=(), **options):
    """Solve u' = -u. Without uniform coordinates, `exact` takes the indices."""

    def make_ts(comm):
        from petsc4py import PETSc

        da = PETSc.DMDA().create(sizes=SIZES[:dimension], dof=dof, stencil_width=1, comm=comm)
        if coordinates:
            da.setUniformCoordinates(0, LENGTHS[0], 0, LENGTHS[1], 0, LENGTHS[2])
        if coordinates == "sheared":
            points = da.getCoordinates().array.reshape(-1, dimension)
            points[:, 0] += points[:, 1]
        for i, name in enumerate(names):
            da.setFieldName(i, name)
        u = da.createGlobalVec()
        mine = tuple(slice(*ends) for ends in da.getRanges())
        x = [each[mine] for each in np.meshgrid(*lines_of(dimension, coordinates), indexing="ij")]
        values = np.stack([exact(0, field, *x) for field in range(dof)], axis=-1)
        da.getVecArray(u)[mine] = values if dof > 1 else values[..., 0]
        ts = PETSc.TS().create(comm)
        ts.setDM(da)
        ts.setRHSFunction(lambda ts, t, u, f: f.axpby(-1.0, 0.0, u))
        return ts, u

    problem = Problem.from_ts(make_ts, (0, 1))
    return braidpde.solve(problem, tol=1e-7, save_at=[0, 1], output=path, **options)


def check_series(path, dimension, dof, coordinates="uniform", names=()):
    assert command("export", path, path.with_suffix(".pvd")) == 0
    _, (t, grid) = series(path.with_suffix(".pvd"))
    assert grid.GetExtent()[1 : 2 * dimension : 2] == tuple(n - 1 for n in SIZES[:dimension])
    points = np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])
    assert np.allclose(points[-1, :dimension], [x[-1] for x in lines_of(dimension, coordinates)])
    arrays = [vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in names or ["u"]]
    expected = np.column_stack([exact(t, field, *points.T) for field in range(dof)])
    assert np.column_stack(arrays) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("dof", "names"), [(1, ()), (2, ()), (2, NAMES)], ids=str)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_every_reader_finds_each_value_at_its_point(dimension, dof, names, tmp_path):
    path = tmp_path / "u.h5"
    solution = run(path, dimension, dof, names=names)
    check_series(path, dimension, dof, names=names)

    # The solution, the dataset and the table keep PETSc's order.
    x = np.meshgrid(*lines_of(dimension, "uniform")[::-1], indexing="ij")[::-1]
    expected = np.stack([exact(1, field, *x) for field in range(dof)], axis=-1).squeeze()
    expected = expected.ravel() if dimension == 1 else expected
    assert solution.u[-1] == pytest.approx(expected, abs=1e-6)
    with xarray.open_dataset(path) as data:
        assert np.array_equal(data.u, solution.u)
    assert command("export", path, tmp_path / "u.csv") == 0
    *_, row = csv.DictReader((tmp_path / "u.csv").read_text().splitlines())
    for index in np.ndindex(expected.shape):
        assert float(row[f"u[{','.join(map(str, index))}]"]) == solution.u[-1][index]
    assert command("plot", path) == 0


@pytest.mark.parametrize("coordinates", [None, "sheared"])
def test_indices_stand_in_for_coordinates(coordinates, tmp_path):
    run(tmp_path / "u.h5", 2, 2, coordinates)
    check_series(tmp_path / "u.h5", 2, 2, coordinates)


@on_ranks(2, 4)
def test_on_space_ranks():
    for case in (1, 2, "uniform"), (2, 2, "uniform"), (2, 1, "sheared"), (3, 2, "uniform"):
        run(Path("u.h5"), *case, space_ranks=world().size)
        if world().rank == 0:
            check_series(Path("u.h5").resolve(), *case)
        world().Barrier()


def test_pictures_have_x_across_and_a_panel_for_each_field(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(picture, "save_figure", lambda figure, path: figures.append(figure))
    path = tmp_path / "u.h5"
    run(path, 2, 2, names=NAMES, plot=tmp_path / "u.png")
    assert command("plot", path, "--field", "salt") == 0
    assert len(figures) == 2
    for figure in figures:
        (axes,) = (axes for axes in figure.axes if axes.get_title().startswith("salt"))
        mesh = axes.collections[0]
        x, y = np.reshape(mesh.get_coordinates(), (-1, 2)).T
        assert np.asarray(mesh.get_array()).ravel() == pytest.approx(exact(1, 1, x, y), abs=1e-6)
    assert command("plot", path, "--field", "0,7,1") == 0  # one unknown, by its stored index
    t, values = figures[-1].axes[0].lines[0].get_data()
    assert values == pytest.approx(exact(t, 1, LENGTHS[0]), abs=1e-6)
    assert command("plot", path, "--out", tmp_path / "u.gif") == 0
