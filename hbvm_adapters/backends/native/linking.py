"""The symbols that object code asks for, and where this process has them.

LLVM loads code with an unresolved symbol without complaint, and a call then crashes.
"""

import contextlib
import ctypes
import struct
import sys
from collections.abc import Iterator
from functools import cache

_ELF, _MACH_O = b"\x7fELF\x02\x01", b"\xcf\xfa\xed\xfe"
_SHT_SYMTAB, _LC_SYMTAB = 2, 2
# The second has `__chkstk`, which Windows wants called before a large stack frame.
_LIBRARIES = ("ucrtbase", "ntdll") if sys.platform == "win32" else (None,)


def undefined_symbols(code: bytes) -> set[str]:
    """Return the C names that an object file uses and does not define.

    Raises
    ------
    ValueError
        If it is neither 64-bit ELF, which LLVM also uses on Windows, nor Mach-O.
    """
    if code.startswith(_ELF):
        starts = _in_elf(code)
    elif code.startswith(_MACH_O):
        starts = _in_mach_o(code)
    else:
        raise ValueError("the format of the object code is not known")
    names = {code[start : code.index(0, start)].decode() for start in starts}
    # The loader makes this table itself.
    return names - {"", "_GLOBAL_OFFSET_TABLE_"}


def _in_elf(code: bytes) -> Iterator[int]:
    table, width, count = struct.unpack_from("<Q10xHH", code, 0x28)
    sections = [
        struct.unpack_from("<4xI16xQQI", code, table + j * width) for j in range(count)
    ]
    for kind, offset, size, link in sections:
        if kind == _SHT_SYMTAB:
            entries = struct.iter_unpack("<I2xH16x", code[offset : offset + size])
            yield from (sections[link][1] + name for name, at in entries if not at)


def _in_mach_o(code: bytes) -> Iterator[int]:
    offset = 32
    for _ in range(*struct.unpack_from("<I", code, 16)):
        command, size = struct.unpack_from("<II", code, offset)
        if command == _LC_SYMTAB:
            start, count, strings = struct.unpack_from("<III", code, offset + 8)
            entries = struct.iter_unpack("<IB11x", code[start : start + 16 * count])
            # An external symbol in no section. C's names gain an underscore here.
            yield from (strings + name + 1 for name, kind in entries if kind == 1)
        offset += size


@cache
def address(name: str) -> int | None:
    """Return the address of a function of the system's C library, if it has one."""
    for library in _LIBRARIES:
        with contextlib.suppress(OSError, AttributeError):
            return ctypes.cast(ctypes.CDLL(library)[name], ctypes.c_void_p).value
    return None
