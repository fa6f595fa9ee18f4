"""Other tools' front ends and conventions, assembled from torchnorm's layers."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from .. import _exports
from ._julius import Julius as Julius
from ._speechbrain import RelativeLengths as RelativeLengths

if not _TYPE_CHECKING:
    __all__ = _exports.public_names(globals())
