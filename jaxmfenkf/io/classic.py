"""How long a classic NetCDF file should be. The library reads a missing tail as zeros."""

import math
from typing import BinaryIO

_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def declared_length(file: BinaryIO) -> int:
    """From the header of a CDF-1, CDF-2 or CDF-5 file."""
    version = file.read(4)[3]
    width = 8 if version == 5 else 4

    def number(size: int = width) -> int:
        if len(data := file.read(size)) < size:
            raise EOFError("its header is cut off")
        return int.from_bytes(data, "big")

    def skip(item_bytes: int = 1) -> None:
        file.seek(-(-number() * item_bytes // 4) * 4, 1)

    def entries() -> range:
        number(4)
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_ITEM_BYTES[number(4)])

    records = number()
    lengths = []
    fixed = [0]
    repeated = []
    for _ in entries():
        skip()
        lengths.append(number())
    skip_attributes()
    for _ in entries():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _ITEM_BYTES[number(4)] * math.prod(filter(None, shape))
        number()
        begin = number(4 if version == 1 else 8)
        if shape[:1] == [0]:
            repeated.append((begin, size))
        else:
            fixed.append(begin + size)
    if records in (0, 256**width - 1):
        return max(fixed)
    if len(repeated) == 1:
        stride = repeated[0][1]
    else:
        stride = sum(-(-size // 4) * 4 for _, size in repeated)
    return max(fixed + [begin + (records - 1) * stride + size for begin, size in repeated])
