"""Understanding the commands in a ``wav.scp`` that only decode a file. Nothing is ever run."""

import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass

_ANY = ".*"
_SILENCERS = re.compile(r"\s(2>\s*|<\s*)/dev/null\b")
_STANDARD_STREAMS = ("-", "pipe:", "pipe:0", "pipe:1", "/dev/stdin", "/dev/stdout")
_LOSSLESS = "wav|sph|flac|aiff?|au|sox|rif"


class Refused(ValueError):
    """The command does more than decode a file."""


@dataclass
class Decoding:
    file: str = "-"
    channel: int | str | None = None
    """Counted from 0, or ``"mean"``."""
    rate: int | None = None

    def choose(self, channel: int | str) -> None:
        if self.channel is None:  # after one choice there is only one channel
            self.channel = channel

    def resample(self, text: str) -> None:
        rate = round(float(text.removesuffix("k")) * (1000 if text.endswith("k") else 1))
        if self.rate not in (None, rate):
            raise Refused("it resamples twice")
        self.rate = rate


_RATE = r"[1-9]\d{0,5}(\.\d{1,3})?k?"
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
            continue
        name, _, value = word.partition("=")
        if name not in valued and word[:2] in valued:  # as in -r8000
            name = word[:2]
            value = word[2:]
        if name not in valued:
            raise Refused(f"its option {word} is not understood")
        value = value or next(waiting, "")
        if not re.fullmatch(valued[name], value):
            raise Refused(f"its option {name} {value} does more than decode")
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


def _sph2pipe(words: list[str], decoding: Decoding) -> str:
    options = _options(words, "-p", {"-f": _LOSSLESS, "-c": "[12]"})
    if channel := dict(options).get("-c"):
        decoding.choose(int(channel) - 1)
    return _only_file(options)


def _sox_effects(effects: list[str], decoding: Decoding) -> None:
    while effects:
        name, value, *effects = effects if len(effects) > 1 else [*effects, ""]
        if name == "remix" and re.fullmatch(r"[1-9]\d?", value):
            decoding.choose(int(value) - 1)
        elif (name, value) in (("remix", "-"), ("channels", "1")):
            decoding.choose("mean")
        elif name == "rate" and re.fullmatch(_RATE, value):
            decoding.resample(value)
        else:
            raise Refused(f"its effect {name} {value} does more than decode")


def _sox(words: list[str], decoding: Decoding) -> str:
    """An option belongs to the file that follows it, and the effects come after both files."""
    valued = {"-t": r"(?!raw$|[suf]\d*$|[ua]l$)\w+", "-r": _RATE, "-c": "1", "-b": "16|24|32", "-e": "(signed|float).*"}
    long_names = {"--type": "-t", "--rate": "-r", "--channels": "-c", "--bits": "-b", "--encoding": "-e"}
    options = _options(words, r"-[RDqs2]|-V\d?|--no-dither", valued | {k: valued[v] for k, v in long_names.items()})
    options = [(long_names.get(name, name), value) for name, value in options]
    files = [place for place, (name, _) in enumerate(options) if not name]
    if len(files) < 2 or options[files[1]][1] not in _STANDARD_STREAMS:
        raise Refused("it does not turn one file into its standard output")
    if {name for name, _ in options[: files[0]]} & {"-r", "-c"}:
        raise Refused("it overrides the rate or the channels of its input")
    output = dict(options[files[0] + 1 : files[1]])
    if not re.fullmatch(_LOSSLESS, output.get("-t", "wav")):
        raise Refused(f"it encodes as {output['-t']}")
    _sox_effects([name or value for name, value in options[files[1] + 1 :]], decoding)
    if "-c" in output:
        decoding.choose("mean")
    if "-r" in output:
        decoding.resample(output["-r"])
    return options[files[0]][1]


def _ffmpeg(words: list[str], decoding: Decoding) -> str:
    valued = {"-i": _ANY, "-ar": _RATE, "-ac": "1", "-f": _LOSSLESS, "-map_channel": r"0\.0\.\d\d?", "-map": "0:a(:0)?"}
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
        decoding.resample(after_input["-ar"])
    return inputs[0]


_PROGRAMS: dict[str, Callable[[list[str], Decoding], str]] = {
    **dict.fromkeys(("cat", "zcat", "gunzip", "gzip"), _cat),
    "flac": _flac,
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
