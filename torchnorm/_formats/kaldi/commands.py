"""Understanding the commands in a ``wav.scp`` that decode a file or perturb it. Nothing is ever run."""

import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ..audio.effects import Change, Effect
from ..entries import Headerless

_ANY = ".*"
_SILENCERS = re.compile(r"\s(2>\s*|<\s*)/dev/null\b")
_STANDARD_STREAMS = ("-", "pipe:", "pipe:0", "pipe:1", "/dev/stdin", "/dev/stdout")
_LOSSLESS = r"\.?(wav(pcm)?|sph|nist|flac|aiff?|au|sox|rif)"


class Refused(ValueError):
    """The command does something that is not done here."""


@dataclass
class Decoding:
    file: str = "-"
    channel: int | str | None = None
    """Counted from 0, or ``"mean"``."""
    effects: list[Effect] = field(default_factory=list)
    headerless: Headerless | None = None
    is_in_archive: bool = False
    """The file may be followed by a colon and an offset."""

    def choose(self, channel: int | str) -> None:
        if self.channel is None:  # after one choice there is only one channel
            self.channel = channel

    def add(self, change: Change, value: float) -> None:
        self.effects.append(Effect(change, value))


def _hertz(text: str) -> int:
    return round(float(text.removesuffix("k")) * (1000 if text.endswith("k") else 1))


_RATE = r"[1-9]\d{0,5}(\.\d{1,3})?k?"
_FACTOR = r"\d{1,3}(\.\d*)?|\.\d+"
_SOX_FLAGS = r"-[RDqs2LB]|-V\d?|--no-dither|--ignore-length"
_SOX_OPTIONS = {
    ("-t", "--type"): r"(?!\.?([suf]\d*|[ua]l)$)\.?\w+",
    ("-r", "--rate"): _RATE,
    ("-c", "--channels"): "[12]",
    ("-b", "--bits"): "16|24|32",
    ("-e", "--encoding"): "(signed|float).*",
    ("-v", "--vol", "--volume"): _FACTOR,
    ("--endian",): "little|big",
}
"""The names of each, and a pattern for its value."""
_SOX_SHORT_NAMES = {name: names[0] for names in _SOX_OPTIONS for name in names}
_SOX_PATTERNS = {name: pattern for names, pattern in _SOX_OPTIONS.items() for name in names}
_Options = list[tuple[str, str]]
"""Each option with its value. A word that is no option is a value under the empty name."""


def _options(words: list[str], flags: str, valued: Mapping[str, str]) -> _Options:
    """``flags`` is a pattern for the options without a value. ``valued`` has one for each other option's value."""
    found = []
    waiting = iter(words)
    for word in waiting:
        if word == "-" or not word.startswith("-"):
            found.append(("", word))
            continue
        if re.fullmatch(flags, word):
            found.append((word, word))
            continue
        name, _, value = word.partition("=")
        if name not in valued and word[:2] in valued:  # as in -r8000
            name = word[:2]
            value = word[2:]
        if name not in valued:
            raise Refused(f"its option {word} is not understood")
        value = value or next(waiting, "")
        if not re.fullmatch(valued[name], value):
            raise Refused(f"its option {name} {value} is not understood")
        found.append((name, value))
    return found


def _only_file(options: _Options) -> str:
    files = [value for name, value in options if not name]
    if len(files) > 1:
        raise Refused("it names several files")
    return files[0] if files else "-"


def _cat(words: list[str], decoding: Decoding) -> str:
    return _only_file(_options(words, "-[cdfq]+|--stdout|--decompress", {}))


def _flac(words: list[str], decoding: Decoding) -> str:
    return _only_file(_options(words, "-[cdsf]+|--(decode|stdout|force|(totally-)?silent)", {"-o": "-"}))


def _wav_copy(words: list[str], decoding: Decoding) -> str:
    if words[1:] != ["-"] or re.match(r"-.|(ark|scp)[,:]", words[0]):
        raise Refused("it does not turn one file into its standard output")
    decoding.is_in_archive = True
    return words[0]


def _sph2pipe(words: list[str], decoding: Decoding) -> str:
    options = _options(words, "-p", {"-f": _LOSSLESS, "-c": "[12]"})
    if channel := dict(options).get("-c"):
        decoding.choose(int(channel) - 1)
    return _only_file(options)


def _sox_effects(words: list[str], decoding: Decoding) -> None:
    for effect in re.split(r" (?=[a-z])", " ".join(words)) if words else ():
        name, _, value = effect.partition(" ")
        if name == "remix" and re.fullmatch(r"[1-9]\d?", value):
            decoding.choose(int(value) - 1)
        elif effect in ("remix -", "channels 1"):
            decoding.choose("mean")
        elif name == "rate" and (rate := re.fullmatch(rf"(?:-[hv] )?({_RATE})", value)):
            decoding.add(Change.RESAMPLE, _hertz(rate[1]))
        elif name in ("speed", "vol") and re.fullmatch(_FACTOR, value):
            decoding.add(Change.SOX_SPEED if name == "speed" else Change.SOX_VOLUME, float(value))
        elif name == "downsample" and re.fullmatch("[1-9]?", value):
            decoding.add(Change.DECIMATE, int(value or 2))
        elif effect != "dither":
            raise Refused(f"its effect {effect[:40]} is not understood")


def _sox_input(options: dict[str, str], file: str, decoding: Decoding) -> None:
    if options.get("-t", file.rpartition(".")[2]).lstrip(".") == "raw":
        is_plain = options.get("-c", "1") == "1" and options.get("-b", "16") == "16"
        if file in _STANDARD_STREAMS or "-r" not in options or not is_plain:
            raise Refused("headerless audio must be a file of 16-bit mono samples, with its rate")
        byte_order = options.get("--endian", "big" if "-B" in options else "little")
        decoding.headerless = Headerless(_hertz(options["-r"]), byte_order)
    elif "-r" in options:
        decoding.add(Change.RELABEL, _hertz(options["-r"]))
    if "-v" in options:
        decoding.add(Change.SOX_VOLUME, float(options["-v"]))


def _sox(words: list[str], decoding: Decoding) -> str:
    """An option belongs to the file that follows it, and the effects come after both files."""
    streams = [place for place, word in enumerate(words) if word in _STANDARD_STREAMS]
    end = next((place + 1 for place in reversed(streams) if words[place - 1] != "remix"), 0)
    as_written = _options(words[:end], _SOX_FLAGS, _SOX_PATTERNS)
    options = [(_SOX_SHORT_NAMES.get(name, name), value) for name, value in as_written]
    files = [place for place, (name, _) in enumerate(options) if not name]
    if len(files) != 2:
        raise Refused("it does not turn one file into its standard output")
    output = dict(options[files[0] + 1 : files[1]])
    if not re.fullmatch(_LOSSLESS, output.get("-t", "wav")) or output.get("-c", "1") != "1":
        raise Refused(f"it writes {output.get('-t', 'wav')} with {output.get('-c', 'its')} channel(s)")
    file = options[files[0]][1]
    _sox_input(dict(options[: files[0]]), file, decoding)
    _sox_effects(words[end:], decoding)
    if "-c" in output:
        decoding.choose("mean")
    if "-r" in output or {"speed", "downsample"} & set(words[end:]):
        decoding.add(Change.RESAMPLE, _hertz(output.get("-r", "0")))
    return file


def _ffmpeg(words: list[str], decoding: Decoding) -> str:
    valued = {"-i": _ANY, "-ar": _RATE, "-ac": "1", "-f": _LOSSLESS, "-map_channel": r"0\.0\.\d\d?", "-map": "0:a(:0)?"}
    valued |= {"-sample_fmt": "s16|s32|flt"}
    valued |= dict.fromkeys(("-v", "-loglevel", "-threads", "-ab", "-b:a", "-map_metadata"), _ANY)
    valued |= dict.fromkeys(("-acodec", "-c:a", "-codec:a"), "pcm_(s16|s24|s32|f32)le|flac")
    valued |= dict.fromkeys(("-af", "-filter:a"), r"pan=(mono|1c)\|c0=c\d\d?")
    options = _options(words, "-(y|vn|nostdin|nostats|hide_banner|bitexact)", valued)
    inputs = [value for name, value in options if name == "-i"]
    if len(inputs) != 1 or _only_file(options) not in _STANDARD_STREAMS:
        raise Refused("it does not turn one file into its standard output")
    after_input = dict(options[options.index(("-i", inputs[0])) + 1 :])
    for name in ("-map_channel", "-af", "-filter:a"):
        if name in after_input:
            decoding.choose(int(re.split("[.c]", after_input[name])[-1]))
    if "-ac" in after_input:
        decoding.choose("mean")
    if "-ar" in after_input:
        decoding.add(Change.RESAMPLE, _hertz(after_input["-ar"]))
    return inputs[0]


_PROGRAMS: dict[str, Callable[[list[str], Decoding], str]] = {
    **dict.fromkeys(("cat", "zcat", "gunzip", "gzip"), _cat),
    "flac": _flac,
    "wav-copy": _wav_copy,
    "sph2pipe": _sph2pipe,
    "sox": _sox,
    "ffmpeg": _ffmpeg,
}
"""Each notes what it does to the audio, and returns the name of its input."""


def _stages(command: str) -> list[list[str]]:
    lexer = shlex.shlex(_SILENCERS.sub(" ", command), posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    stages: list[list[str]] = [[]]
    try:
        for word in lexer:
            if word == "|":
                stages.append([])
            else:
                stages[-1].append(word)
    except ValueError:
        raise Refused(f"{command.split()[0]!r}: a quotation mark is not closed") from None
    return [stage for stage in stages if stage]


def understand(command: str) -> Decoding:
    """What a pipeline of decoders gives. Any other command raises ``Refused``, with the program's name."""
    decoding = Decoding()
    for place, (program, *words) in enumerate(_stages(command)):
        name = program.rpartition("/")[2].removesuffix(".exe")
        try:
            if name not in _PROGRAMS:
                raise Refused(f"only {', '.join(_PROGRAMS)} are understood")
            if any(re.fullmatch(r"[();<>|&]+|.*[$`].*", word) for word in words):
                raise Refused("it needs a shell")
            file = _PROGRAMS[name](words, decoding)
            if (file in _STANDARD_STREAMS) == (place == 0):
                raise Refused("it does not take one file and pass it on")
        except Refused as error:
            raise Refused(f"{name[:40]!r}: {error}") from None
        if place == 0:
            decoding.file = file
    if decoding.file == "-":
        raise Refused("an empty one")
    return decoding
