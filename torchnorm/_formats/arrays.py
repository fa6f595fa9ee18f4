"""NumPy files, read without pickles and without trusting their headers."""

import io
import math
import warnings
import zipfile

import numpy as np

from .files import MAX_TABLE_BYTES, FileFormatError, PathLike

NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"


def parse_npy(data: bytes, path: PathLike) -> np.ndarray:
    stream = io.BytesIO(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            first_version = np.lib.format.read_magic(stream) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
            shape, fortran, dtype = read(stream)
    except Exception as error:  # NumPy passes on whatever Python's tokenizer raises
        raise FileFormatError(path, f"its npy header is damaged ({error})") from None
    if dtype.kind not in "fiu" or dtype.itemsize > 8 or len(shape) > 2 or not all(0 <= n < 2**31 for n in shape):
        raise FileFormatError(path, f"it must hold real numbers in at most 2 axes, but holds {dtype} of shape {shape}")
    size, held = math.prod(shape) * dtype.itemsize, len(data) - stream.tell()
    if size > held:
        raise FileFormatError(path, f"it is truncated: the header claims {size} bytes, and {held} follow")
    values = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if fortran else "C").astype(dtype.newbyteorder("="), order="C")


def parse_npz(data: bytes, path: PathLike, names: tuple[str, ...]) -> list[np.ndarray]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [archive.getinfo(name + ".npy") for name in names]
            fits = sum(member.file_size for member in members) <= MAX_TABLE_BYTES
            contents = [archive.open(member).read(member.file_size) for member in members if fits]
    except KeyError:
        raise FileFormatError(path, f"it must hold the arrays {', '.join(names)}") from None
    except Exception as error:  # each compression method has errors of its own
        raise FileFormatError(path, f"it is a truncated or damaged npz file ({error})") from None
    if not fits:
        raise FileFormatError(path, f"it unpacks to more than the limit of {MAX_TABLE_BYTES >> 20} MiB")
    return [parse_npy(content, path) for content in contents]


def npy_bytes(array: np.ndarray) -> bytes:
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=False)
    return stream.getvalue()
