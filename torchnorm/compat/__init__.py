"""Other tools' front ends, assembled from torchnorm's layers."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from .. import _exports
from ._julius import Julius as Julius

if not _TYPE_CHECKING:
    __all__ = _exports.public_names(globals())
