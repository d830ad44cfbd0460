"""PETSc's options database reaches the solvers, and is left as it was found."""

import codecs

import numpy as np
import pytest
from launch import BRAIDPDE, launch, on_ranks

import braidpde

SMALL = ["heat", "--p", "2", "--nx", "17", "--steps", "16", "--levels", "2", "--quiet"]


def solve(options, **more):
    problem = braidpde.load_problem("heat", p=2, nx=33)
    return braidpde.solve(problem, steps=64, tol=1e-9, levels=2, petsc_options=options, **more)


@pytest.mark.parametrize(
    "options",
    [
        "-pc_type lu",
        "-pc_type jacobi -ksp_type gmres",
        "-ksp_type bcgs",
        "-snes_type newtonls",
        "-snes_type newtonls -snes_linesearch_damping 0.9",
        "-snes_rtol 1e-12 -snes_linesearch_type bt",
        "-snes_mf_operator",
        "-coarse_pc_type ilu -coarse_ksp_type gmres",
    ],
)
def test_other_solvers_give_the_same_answer(options):
    theirs = solve(options)
    assert not theirs.stats["unused_petsc_options"]
    assert np.abs(theirs.u - solve(None).u).max() < 1e-10


def test_an_option_wins_and_the_coarse_prefix_stays_on_coarse_levels():
    options = "-snes_view -ksp_type gmres -pc_type jacobi -coarse_pc_type sor -log_view".split()
    done = launch([*BRAIDPDE, *SMALL, *options], 2)
    assert done.returncode == 0 and "warning" not in done.stderr
    views = done.stdout.split("SNES Object")[1:]
    assert len(views) == 2 and all("type: gmres" in view for view in views)
    assert {("(coarse_)" in view, "type: sor" in view) for view in views} == {(1, 1), (0, 0)}
    assert all(event in done.stdout for event in ("BraidFineStep", "BraidCoarseStep", "SNESSolve"))


def test_files_and_the_environment_count_and_unused_options_are_named(tmp_path):
    path = tmp_path / "mes réglages.txt"
    text = "# Réglages\r\n-pc_type jacobi  # cheap\r\n\r\n-ksp_rtol 1d-7\r\n-ksp_tpye cg\r\n"
    path.write_bytes(codecs.BOM_UTF8 + text.encode())
    done = launch(
        [*BRAIDPDE, *SMALL, "-options_file", path, "-bogus"], env={"PETSC_OPTIONS": "-snes_view"}
    )
    assert done.returncode == 0
    assert "type: jacobi" in done.stdout and "relative=1e-07" in done.stdout
    assert [line.split()[-1] for line in done.stderr.splitlines()] == ["-ksp_tpye", "-bogus"]


@pytest.mark.parametrize(
    "options", ["-pc_type nonsense", "-ksp_rtol 0,1 -ksp_type cg", "-snes_max_it many"]
)
def test_a_bad_value_is_bad_input(options):
    with pytest.raises(ValueError, match="PETSc refuses an option") as refusal:
        solve(options)
    assert options.split()[1] in str(refusal.value)


def test_a_solver_that_cannot_converge_is_no_success():
    with pytest.raises(braidpde.BraidError):
        solve("-pc_type none -ksp_type richardson -ksp_max_it 1 -ksp_rtol 1e-14")


@pytest.mark.slow
@pytest.mark.long
@on_ranks(2)
def test_many_solves_leak_nothing():
    import gc
    import resource

    from mpi4py import MPI
    from petsc4py import PETSc

    def free_handle():
        """MPI hands out the lowest number that no communicator has."""
        comms = [MPI.COMM_WORLD.Dup() for _ in range(20)]
        handle = max(comm.py2f() for comm in comms)
        for comm in comms:
            comm.Free()
        return handle

    def holdings(solves):
        for i in range(solves):
            problem, options = cases[min(i % 20, 2)]
            options = options | {"petsc_options": {"snes_max_it": 9}, "method": "beuler"}
            braidpde.solve(problem, steps=2, t_end=1e-3, tol=1e-3, save_at=[], **options)
        gc.collect()
        alive = [thing for thing in gc.get_objects() if isinstance(thing, PETSc.Object) and thing]
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return (free_handle(), len(alive), PETSc.Options().getAll()), kilobytes

    heat, sequential = braidpde.load_problem("heat", nx=5), {"strategy": "sequential"}
    cases = [
        (heat, sequential | {"space_ranks": 2}),
        (heat, {"levels": 2}),
        (braidpde.load_problem("dilution"), sequential),
    ]
    (before, memory), (after, grown) = holdings(200), holdings(3000)
    assert after == before
    assert grown - memory < 3000
