"""An interpreter of CPython's bytecode, which runs a function on stand-ins."""
