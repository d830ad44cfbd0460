"""Solve for each of some values of an argument or a parameter, or for each combination of several.

Writes scan.csv, curves.csv and scan.png, with the observed values. The finished members are kept
in scan.h5, so that the same command goes on where a killed one has stopped.
"""

import os
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..._api.ensemble.request import Family
from ..._api.ensemble.scan import run_scan
from ..._api.ensemble.sharing import gathered
from ..._api.loader import ProblemFile
from ..._api.options import flag, nearest
from ..._base.errors import InputError
from ..._base.text import put_line
from ..._model.problem import Problem
from ..._parallel.failure import together
from ..parser import read_value
from . import common, scan_report

_CHECKPOINT = "scan.h5"
_SAVE_SECONDS = 5.0  # the file has no states, so it is quickly written
_NO_MEANING = "checkpoint", "resume", "dense_output", "sensitivities"
_MOST_MEMBERS = 1_000_000  # whose summaries alone take gigabytes
_MOST_TOLD = 5  # members that have not converged: the table has all


class Plan(NamedTuple):
    """The members of a scan."""

    name: str  # of the problem
    families: list[Family]
    varied: list[dict[str, Any]]  # for each member, as the families have them
    order: list[int]  # of the members in the table, in which the last --vary runs fastest


def plan_of(
    file: ProblemFile, arguments: Mapping[str, Any], words: Sequence[Sequence[str]],
    fixed: Mapping[str, Any],
) -> Plan:  # fmt: skip
    """Read the words of each --vary. `arguments` and the `fixed` parameters have other flags."""
    lists: dict[str, list[Any]] = {}
    texts = {}
    for spelling, *values in words:
        name = spelling.replace("-", "_")
        if not values:
            raise InputError(f"--vary {spelling} has no values: write --vary NAME VALUE VALUE ...")
        if name in texts or name in arguments or (name in fixed and name not in file.parameters):
            raise InputError(f"--vary {spelling} is not the only flag that sets {name}: drop one")
        texts[name] = values
    if (count := prod(map(len, texts.values()))) > _MOST_MEMBERS:
        raise InputError(f"the scan has {count:,} members: vary fewer values at a time")

    def read(name: str) -> None:
        try:
            lists[name] = [read_value(word, file.parameters.get(name)) for word in texts[name]]
        except InputError as error:
            raise InputError(f"--vary {name}: {error}") from None

    def build(values: Mapping[str, Any]) -> Problem:
        return file.build({**arguments, **values})

    own = [name for name in texts if name in file.parameters]
    for name in own:
        read(name)
    first = build({name: lists[name][0] for name in own})
    posed = [name for name in texts if name not in own]
    for name in posed:
        if name not in first.parameters:
            known = [*file.parameters, *first.parameters]
            hint = nearest(name, known) or f": it has {', '.join(known) or 'none'}"
            raise InputError(f"--vary: {file.name} has no argument or parameter {name!r}{hint}")
        read(name)
        shape = np.shape(first.parameters[name])
        lists[name] = [
            np.reshape(v, shape) if np.size(v) == prod(shape) else v for v in lists[name]
        ]

    def combinations(names: list[str]) -> list[dict[str, Any]]:
        return [dict(zip(names, each, strict=True)) for each in product(*map(lists.get, names))]  # type: ignore

    builds, members = combinations(own), combinations(posed)
    made = lru_cache(1)(lambda k: build(builds[k]) if k else first)
    families = [
        Family(partial(made, k), members, scan_report.label_of(each))
        for k, each in enumerate(builds)
    ]
    varied = [{name: (a | b)[name] for name in texts} for a in builds for b in members]
    numbers = np.arange(count).reshape([len(lists[name]) for name in own + posed])
    order = numbers.transpose([(own + posed).index(name) for name in texts]).ravel().tolist()
    return Plan(os.path.basename(file.name), families, varied, order)


def study(plan: Plan, options: dict[str, Any], out: str) -> int:
    """Run the study, and return its exit status."""
    world = MPI.COMM_WORLD
    with together(world):
        if clash := [name for name in _NO_MEANING if name in options]:
            raise InputError(
                f"{flag(clash[0])} has no meaning in a scan, which writes observed values and "
                f"keeps its own checkpoint, {_CHECKPOINT}: drop it"
            )
    folder = common.make_folder(out)
    path = os.fspath(folder / _CHECKPOINT)
    options = {"checkpoint_every": _SAVE_SECONDS, **options, "checkpoint": path, "resume": path}
    scan = run_scan(plan.families, world, {}, options, scan_report.reduced, replaces_finished=True)
    outcomes = scan.outcomes | gathered(scan.outcomes, world)
    members = [scan_report.Member(plan.varied[k], outcomes[k]) for k in plan.order]
    statuses = Counter(each.outcome.stats["status"] for each in members)

    def write() -> None:
        names = scan_report.write(members, plan.name, folder)
        counts = ", ".join(f"{n} {status.replace('_', ' ')}" for status, n in statuses.items())
        put_line(f"{plan.name}: {counts} of {len(members)}", sys.stdout)
        notes = Counter(note for each in members for note in each.outcome.stats["notes"])
        for note, count in notes.most_common(_MOST_TOLD):
            put_line(f"{count} of {len(members)}: {note}", sys.stdout)
        put_line(f"Wrote {', '.join(names[:-1])} and {names[-1]} in {folder}", sys.stdout)
        bad = [each for each in members if each.outcome.stats["status"] != "converged"]
        bad = [each for each in bad if each.outcome.stats["message"] != scan.stop]
        for varied, outcome in bad[:_MOST_TOLD]:
            common.say(f"braidpde: {scan_report.label_of(varied)}: {outcome.stats['message']}")
        if len(bad) > _MOST_TOLD:
            common.say(f"braidpde: {names[0]} has the messages of {len(bad) - _MOST_TOLD} more")
        if scan.stop is not None:
            common.say(f"braidpde: {scan.stop}")

    common.on_first_rank(write)
    if scan.stop is None and statuses["failed"]:
        return 1
    return 0 if statuses["converged"] == len(members) else 3
