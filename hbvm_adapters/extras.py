"""Optional dependencies."""

import importlib


def require(*modules: str) -> None:
    """Import modules of the ``jax`` extra, or say how to get them."""
    for module in modules:
        try:
            importlib.import_module(module)
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                f"This part of hbvm_adapters needs {module}. Install the `jax` extra, "
                'hbvm_adapters[jax]: in a clone, run `pip install ".[jax]"`.',
                name=error.name,
            ) from error
