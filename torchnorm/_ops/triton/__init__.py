"""The kernels for GPUs, in Triton. The formulas stand beside the definitions, in ``plain``.

A kernel is run by many *programs* at once. None of them uses an atomic operation, so results repeat bit for bit. Each
kernel says why it has no race.

A record or a tuple within a constant record gets a name, as in ``STATICS: tl.constexpr = PLAN.statics``, before it is
passed to a helper. Triton 3.6 would otherwise turn its numbers into tensors.
"""
