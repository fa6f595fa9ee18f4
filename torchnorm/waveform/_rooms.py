"""What recorded and simulated rooms share."""

from torch import Tensor

from .._core.batch import Padded
from .._core.moves import Move, OfSpeech
from .._ops.plain.convolution import Room, as_heard_in
from .._ops.plain.mixing import Stretches

_ONSET = 0.5  # of the peak; a far microphone can hear a reflection louder than the direct sound
_DIRECT_SECONDS = 0.001  # from the onset to the top of the direct sound, at most
_KEPT_SECONDS = {"direct": 0.0025, "early": 0.05}  # after the top of the direct sound, in a target


def room_of(drawn: Stretches, longest: int, applied: Tensor, align: str, rate: float) -> Room:
    onset, reach = (_ONSET, round(_DIRECT_SECONDS * rate)) if align == "direct" else (1.0, 0)
    return Room(drawn.pool, drawn.first, drawn.size, longest, onset, reach, applied)


def into_room(x: Tensor, room: Room, rate: float) -> Move:
    """How a target follows ``x`` into its rooms."""

    def follow(audio: Tensor, lengths: Tensor, part: str) -> Padded:
        kept = round(_KEPT_SECONDS[part] * rate) if part in _KEPT_SECONDS else room.longest
        return as_heard_in(audio, x, lengths, room, kept), lengths

    return OfSpeech(follow)
