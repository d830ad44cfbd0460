"""Put numbers in place of the stand-ins that a function has kept, as in a list of its calls."""

import gc
from types import FrameType
from typing import Any

_DEEPEST = 3  # tuples within tuples


def replace(old: list[Any], new: list[Any]) -> None:
    """Do so in lists, dictionaries and attributes, and in the tuples that those hold."""
    for _ in range(_DEEPEST):
        if not old:
            return
        by_id = dict(zip(map(id, old), new, strict=True))
        holders = [x for x in gc.get_referrers(*old) if x is not old and type(x) is not FrameType]
        old, new = [], []
        for holder in holders:
            if type(holder) is tuple:
                old.append(holder)
                new.append(tuple(by_id.get(id(x), x) for x in holder))
                continue
            entries = holder if type(holder) in (list, dict) else getattr(holder, "__dict__", {})
            for key, x in enumerate(entries) if type(entries) is list else entries.items():
                if id(x) in by_id:
                    entries[key] = by_id[id(x)]
