"""The statistics of EAR Spatial: arrays in, arrays out, and no QGIS.

The names in ``_public`` are the public API. They load on first use, so that the plugin can start, and say
what to install, where SciPy is missing.
"""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from .errors import Cancelled as Cancelled
from .errors import InputError as InputError
from .progress import Monitor as Monitor

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:

    def _is_public(name: str) -> bool:
        if name.startswith("_"):
            return name == "__all__"
        # Python asks a package for the name of a submodule before it imports that submodule.
        return find_spec(f"{__name__}.{name}") is None

    def __getattr__(name: str) -> object:
        """Load a name of the public API on first use."""
        if not _is_public(name):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("._public", __name__), name)

    def __dir__() -> list[str]:
        return __getattr__("__all__")
