"""The addresses of the scalar functions of `scipy.special`."""

import ctypes
from functools import cache
from typing import NamedTuple


class Special(NamedTuple):
    """A function of `scipy.special` that gives a double.

    `parameters` has "d" for each double, and "l" for each integer.
    """

    name: str
    parameters: str


@cache
def special(function: Special) -> int | None:
    """Return the address of a function in SciPy's Cython interface, if it is there.

    It takes one more argument than its ufunc, an int that Cython ignores.
    """
    from scipy.special import cython_special

    # Prototypes of our own, since those of `ctypes.pythonapi` are shared.
    prototype, api = ctypes.PYFUNCTYPE, ctypes.pythonapi
    signature = prototype(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = prototype(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    types = "".join("double, " if x == "d" else "long, " for x in function.parameters)
    wanted = f"double ({types}int __pyx_skip_dispatch)".encode()
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        bare = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        found = signature(capsule)
        if bare == function.name and found.replace(b"Py_ssize_t", b"long") == wanted:
            return pointer(capsule, found)
    return None
