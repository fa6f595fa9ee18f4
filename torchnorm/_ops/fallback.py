"""Going on without a CPU kernel that does not load, compile or run. For GPUs, ``first_use`` does this."""

import warnings

given_up: set[str] = set()
"""The names of the operations whose kernel has failed."""


def give_up(name: str, error: Exception) -> None:
    """Only the first failure warns, because a fault in numba makes every kernel fail."""
    is_first = not given_up
    given_up.add(name)
    if is_first:
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"torchnorm's CPU kernel for {name} fails ({type(error).__name__}: {cause}), so the slower plain path is "
            "used for it, and for any other that fails. Please report this, with your versions of numba and NumPy",
            RuntimeWarning,
            stacklevel=2,
        )
