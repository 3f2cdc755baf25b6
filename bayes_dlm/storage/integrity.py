"""Finding damage in a file before HDF5 meets it, since HDF5 may then loop for ever, or return NaN for lost numbers.

A file ends in a *seal*: a checksum of all that precedes it. HDF5 records its own length in its first bytes, and
ignores what follows. So other readers do not see the seal, and one that has been wiped still shows by its length.
A file from an earlier release, or one that another program has added to, has none, and gets the checks that remain.
The layouts here are those of the HDF5 File Format Specification.
"""

import math
import struct
from hashlib import sha256
from pathlib import Path
from typing import Any, BinaryIO

from bayes_dlm._support.messages import listing, warn
from bayes_dlm.limits import check_memory

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LABEL = b"\nbayes_dlm sha256 "
_SEAL_SIZE = len(_LABEL) + 64
_LENGTH_AT = {0: 40, 1: 44, 2: 28, 3: 28}  # by the version of the superblock
_HEAP = b"GCOL\x01\0\0\0"
_HEAP_ENTRY = struct.Struct("<H6xQ")  # an object's number and size; the heap's own header ends in a size too
_FLETCHER_SIZE = 4
_SECTOR = 512


def seal(image: bytes | memoryview) -> bytes:
    """Return what follows the bytes of an HDF5 file."""
    return _LABEL + sha256(image).hexdigest().encode()


def _check_heaps(image: bytes) -> None:
    """Walk through the heaps that hold the text, as HDF5 will. It never gets past an entry of zeros."""
    end = 0
    while (start := image.find(_HEAP, end)) >= 0:
        place, end = start + _HEAP_ENTRY.size, start + _HEAP_ENTRY.unpack_from(image, start)[1]
        while place + _HEAP_ENTRY.size <= end:
            number, size = _HEAP_ENTRY.unpack_from(image, place)
            if number == 0 and place + size != end:  # number 0 is the free space, which is all the rest
                raise ValueError("some of its text is lost")
            place += _HEAP_ENTRY.size + 8 * math.ceil(size / 8) if number else size
        if place > end:
            raise ValueError("some of its text is lost")


def check_bytes(path: Path) -> bool:
    """Raise an error if a file's bytes show damage. Return whether its seal vouches for them all."""
    check_memory(f"Loading {path}", path.stat().st_size / 8, "Raise the limit if the machine has room.")
    image = path.read_bytes()
    if image[-_SEAL_SIZE:].startswith(_LABEL):
        if seal(memoryview(image)[:-_SEAL_SIZE]) != image[-_SEAL_SIZE:]:
            raise ValueError("it does not match its checksum")
        return True
    if not image.startswith(_SIGNATURE):
        raise ValueError("it does not begin as a netCDF 4 file does")
    if (place := _LENGTH_AT.get(image[len(_SIGNATURE)])) is not None:
        (length,) = struct.unpack_from("<Q", image, place)
        if len(image) < length:
            raise ValueError(f"it has {len(image):,} of its {length:,} bytes")
        if 0 < len(image) - length <= _SEAL_SIZE:
            raise ValueError("its checksum is damaged")
    _check_heaps(image)
    return False


def _check_chunks(name: str, array: Any) -> None:
    """Raise an error if HDF5 cannot find all the parts of an array. It would take those for never written."""
    size = math.prod(array.chunks) * array.dtype.itemsize + _FLETCHER_SIZE
    for part in array.iter_chunks():
        skipped_filters, stored = array.id.read_direct_chunk([axis.start for axis in part])  # raises if it is lost
        if skipped_filters or len(stored) != size:
            raise ValueError(f"part of {name} is lost")


def _wiped_sectors(file: BinaryIO, start: int, size: int) -> list[bool]:
    """Return, for each sector that holds some of these bytes, whether it is all zeros."""
    first = file.seek(start - start % _SECTOR)
    return [not any(file.read(_SECTOR)) for _ in range(first, start + size, _SECTOR)]


def _looks_wiped(name: str, array: Any, file: BinaryIO) -> bool:
    """Return whether an array may have been set to zeros in one of the two ways that HDF5 cannot notice."""
    if array.fletcher32 and array.nbytes < _SECTOR and "sample_stats" not in name:
        chunk = array.id.get_chunk_info(0)  # the checksum of zeros is zero
        return all(_wiped_sectors(file, chunk.byte_offset, chunk.size))
    if name.endswith(("/draw", "/time")) and (start := array.id.get_offset()):  # labels have no checksum
        return any(_wiped_sectors(file, start, array.nbytes)) and (array[()] == 0).sum() > 1
    return False


def check_arrays(path: Path) -> None:
    """Raise an error if a file with no seal has lost part of an array, and warn if it may have."""
    import h5py

    doubtful: list[str] = []

    def check(name: str, array: Any) -> None:
        if isinstance(array, h5py.Dataset) and array.size and not array.compression:
            if array.fletcher32:
                _check_chunks(name, array)
            if _looks_wiped(name, array, raw):
                doubtful.append(name)

    with h5py.File(path, "r") as file, path.open("rb") as raw:
        file.visititems(check)
    if doubtful:
        warn(
            f"{path} may be damaged: it has only zeros in and around {listing(doubtful)}, and no checksum that could "
            "tell. Compare its data and draws with what you saved. If they are right, save it again to add a checksum."
        )
