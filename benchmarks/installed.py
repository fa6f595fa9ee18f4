"""Which of the peers are there."""

from functools import cache
from importlib.metadata import PackageNotFoundError, version

PEER_PACKAGES = (
    "asrfront",
    "audiomentations",
    "auvux-dsp",
    "kaldi-native-fbank",
    "lhotse",
    "pyroomacoustics",
    "speechbrain",
    "torch-audiomentations",
    "torchaudio",
    "transformers",
)


@cache
def version_of(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def described(*packages: str) -> str:
    """A sentence or two, with the versions of those that are installed and the names of the others."""
    present = ", ".join(f"{name} {version_of(name)}" for name in packages if version_of(name))
    missing = ", ".join(name for name in packages if not version_of(name))
    return f"{present}." + (f" Left out, because they are not installed: {missing}." if missing else "")
