"""Pick PETSc's options out of the command line, and read the files that they name."""

import os
import shlex
from collections.abc import Sequence

from .._api.options import FIELDS, flag
from .._base.errors import InputError
from .._base.text import read_text, with_e_exponent
from .._parallel.startup import is_petsc_option

_DEEPEST = 10  # options files within options files


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return braidpde's words and PETSc's."""
    ours: list[str] = []
    theirs = []
    value_next = False
    for word in arguments:
        if is_petsc_option(word) and word != "-h":
            name = word[1:].replace("-", "_")
            if name in FIELDS:
                raise InputError(f"{word} has one dash, as PETSc's options do: write {flag(name)}")
            theirs.append(word)
            value_next = True
        else:
            (theirs if value_next and not word.startswith(("--", "-h")) else ours).append(word)
            value_next = False
    return ours, theirs


def all_petsc_words(given: Sequence[str]) -> list[str]:
    """Return PETSC_OPTIONS and then `given`, with each options file replaced by its content.

    PETSc would read these itself, but it misreads byte-order marks and aborts on a missing file.
    """
    return _expand([*_words(os.environ.pop("PETSC_OPTIONS", ""), "PETSC_OPTIONS"), *given], 0)


def _expand(words: Sequence[str], depth: int) -> list[str]:
    expanded = []
    rest = iter(words)
    for word in rest:
        if word != "-options_file":
            expanded.append(with_e_exponent(word))
            continue
        path = next(rest, None)
        if path is None or depth == _DEEPEST:
            raise InputError("-options_file needs the name of a file that does not include itself")
        if path.endswith((".yml", ".yaml")):
            read_text(path, "the options file")
            expanded += [word, path]
            continue
        for number, line in enumerate(read_text(path, "the options file").split("\n"), 1):
            expanded += _expand(_line(line, f"{path}, line {number}"), depth + 1)
    return expanded


def _line(line: str, where: str) -> list[str]:
    words = [] if line.lstrip().startswith(("%", "!")) else _words(line, where)
    for before, word in zip(["", *words], words, strict=False):
        if not is_petsc_option(word) and not is_petsc_option(before):
            raise InputError(f"{where}: {word!r} is not a PETSc option: write -name value")
    return words


def _words(text: str, where: str) -> list[str]:
    lexer = shlex.shlex(text.replace("\xa0", " "), posix=True)
    lexer.whitespace_split = True
    lexer.escape = ""
    try:
        return list(lexer)
    except ValueError:
        raise InputError(f"{where} has a quote that is not closed: close it") from None
