"""Damage to a file is refused in one clear message, wherever it lies."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import truth
from launch import BRAIDPDE, launch, script

import braidpde
from braidpde._app.main import main

FORMATS = Path(__file__).parents[1] / "formats"


def damage(path, dataset):
    """Overwrite 64 bytes, near the end of a dataset, with plausible numbers."""
    with h5py.File(path) as file:
        end = file[dataset].id.get_offset() + file[dataset].nbytes
    with open(path, "r+b") as raw:
        raw.seek(end - 64)
        raw.write(np.full(8, 0.5).tobytes())


def two_fields(path, points=5):
    grid = braidpde.Grid(points, fields=("a", "b"), boundary=braidpde.Neumann())
    problem = braidpde.Problem.on_grid(grid, lambda t, u, patch: -u, 1.0, (0, 1))
    return braidpde.solve(problem, save_at=[0, 1], output=path, tol=1e-3)


def test_no_64_bytes_change_what_is_read(tmp_path):
    """This runs apart, as HDF5 can crash or loop for ever on a damaged file."""
    two_fields(tmp_path / "u.h5")
    program = """
        from pathlib import Path
        import numpy as np
        import braidpde

        def content(path):
            solution = braidpde.open_results(path)
            arrays = solution.t, solution.u, solution.grid, solution._domain.coordinates["x"]
            return [each.tolist() for each in arrays], solution.stats, solution._domain.names

        data, whole, refused = Path("u.h5").read_bytes(), content("u.h5"), 0
        for filling in (bytes(64), bytes([255] * 64), np.random.default_rng(0).bytes(64)):
            for place in range(0, len(data) - 64, 24):
                Path("bad.h5").write_bytes(data[:place] + filling + data[place + 64 :])
                try:
                    assert content("bad.h5") == whole, place
                except ValueError as error:
                    assert "bad.h5" in str(error) and "damaged" in str(error), error
                    refused += 1
        assert refused > 400
    """
    done = script(tmp_path, program, timeout=60)
    assert done.returncode == 0, done.stderr


def test_the_end_of_a_large_state_and_an_attribute_are_covered(tmp_path, capsys):
    two_fields(path := tmp_path / "u.h5", 40_000)
    data = path.read_bytes()
    damage(path, "u")
    for words in (["export", path, tmp_path / "u.csv"], ["plot", path]):
        assert main(list(map(str, words))) == 2
        assert "the dataset u does not match" in capsys.readouterr().err
    path.write_bytes(data.replace(b'"tol": 0.001', b'"tol": 0.002'))
    with pytest.raises(ValueError, match="the attribute summary does not match"):
        braidpde.open_results(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("ranks", [1, 2, pytest.param(4, marks=pytest.mark.slow)])
def test_a_damaged_checkpoint_is_refused_once_and_kept(ranks, tmp_path):
    path = tmp_path / "state.h5"
    problem = braidpde.load_problem("heat", nx=17)
    truth.stopped(problem, checkpoint=path, step_limit=50, strategy="sequential")
    damage(path, "front")
    data = path.read_bytes()
    job = f"heat --nx 17 --strategy sequential --checkpoint {path} --resume {path}"
    done = launch([*BRAIDPDE, *job.split()], ranks)
    assert done.returncode == 2 and done.stderr.count("is damaged, as the dataset front") == 1
    assert "Traceback" not in done.stderr and path.read_bytes() == data


def test_a_user_may_add_to_a_file_or_waive_its_checksums(tmp_path):
    solution = two_fields(path := tmp_path / "u.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["author"] = file["u"].attrs["units"] = "é"
        file["mean"] = file["u"][()].mean()
    assert np.array_equal(braidpde.open_results(path).u, solution.u)
    with h5py.File(path, "r+") as file:
        file["u"][...] = 2 * solution.u
        del file.attrs["checksums"]
    assert np.array_equal(braidpde.open_results(path).u, 2 * solution.u)


def test_results_of_format_1_with_checksums_open(tmp_path):
    path = shutil.copy(FORMATS / "results-1-checksums.h5", tmp_path)
    assert braidpde.open_results(path).u[-1] == pytest.approx(np.exp(-1), abs=1e-3)
    damage(path, "u")
    with pytest.raises(ValueError, match="the dataset u does not match"):
        braidpde.open_results(path)
