"""Messages on standard error."""

import sys


def say(level: str, message: str) -> None:
    from tqdm import tqdm

    # File names and keys may hold control characters, which a terminal would obey.
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in message)
    tqdm.write(f"torchnorm: {level}: {text}", sys.stderr)


def describe(error: Exception) -> str:
    return f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
