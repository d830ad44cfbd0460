"""Keep damaged heaps from HDF5, which loops for ever or crashes on them.

Text lives in a global heap, the one structure on which HDF5 keeps no checksum. A checksum of the
text would come too late, as it is the reading that fails.
"""

import io
import os
import struct
from typing import Any

_SIGNATURE = b"GCOL\x01\0\0\0"
_START = struct.Struct("<8xQ")  # of a heap: its size, counting this
_ENTRY = struct.Struct("<H6xQ")  # before each object: its number and its size
_ALIGNMENT = 8


class GuardedFile(io.FileIO):
    """A file for h5py to read, which raises an `OSError` in place of handing over such a heap."""

    def readinto(self, buffer: Any) -> int:
        place = self.tell()
        count = 0
        view = memoryview(buffer).cast("B")
        while count < len(view) and (more := super().readinto(view[count:])):
            count += more
        if view[: len(_SIGNATURE)] == _SIGNATURE and not _is_whole(self.fileno(), place):
            raise OSError(f"the text at byte {place} is corrupt")
        return count


def _is_whole(descriptor: int, place: int) -> bool:
    """Tell whether the objects of the heap at a place in a file fill it exactly."""
    (size,) = _START.unpack(os.pread(descriptor, _START.size, place))
    if not _START.size <= size <= os.fstat(descriptor).st_size - place:
        return False
    heap = os.pread(descriptor, size, place)
    at = _START.size
    while at + _ENTRY.size <= size:
        number, length = _ENTRY.unpack_from(heap, at)
        if number == 0:  # the free space, which comes last and counts its own entry
            return at + length == size
        if number > size // _ENTRY.size:
            return False
        at += _ENTRY.size + length + -length % _ALIGNMENT
    return at <= size
