"""Other tools' front ends, assembled from torchnorm's layers."""

from ._julius import Julius

__all__ = ["Julius"]
