"""Thrift's compact protocol, as far as writing Parquet's headers and footer takes it.

Thrift libraries need classes generated from all of parquet.thrift; these few lines need none.
"""

from collections.abc import Sequence
from functools import lru_cache

I8, I32, I64, BINARY, LIST, STRUCT = 3, 5, 6, 8, 9, 12

# A value's type, and its bytes.
Value = tuple[int, bytes]


# Most numbers in a file are small, and come again and again.
@lru_cache(1 << 12)
def varint(number: int) -> bytes:
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def i8(number: int) -> Value:
    return I8, number.to_bytes(signed=True)


def i32(number: int) -> Value:
    return I32, varint(number << 1 ^ number >> 31)


def i64(number: int) -> Value:
    return I64, varint(number << 1 ^ number >> 63)


def boolean(truth: bool) -> Value:
    """A boolean field, whose value is in its type code and takes no bytes."""
    return 1 if truth else 2, b""


def binary(content: bytes) -> Value:
    return BINARY, varint(len(content)) + content


def listed(kind: int, items: Sequence[Value]) -> Value:
    short = len(items) < 15
    head = bytes([len(items) << 4 | kind]) if short else bytes([0xF0 | kind]) + varint(len(items))
    return LIST, head + b"".join(content for _, content in items)


def struct(fields: dict[int, Value | None]) -> Value:
    """Fields by ascending id, no two more than 15 apart. None leaves a field out."""
    encoded, last = bytearray(), 0
    for number, value in fields.items():
        if value:
            encoded.append(number - last << 4 | value[0])
            encoded += value[1]
            last = number
    encoded.append(0)
    return STRUCT, bytes(encoded)
