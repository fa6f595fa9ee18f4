"""The kernels for GPUs, in Triton. The formulas stand beside the definitions, in ``plain``.

A kernel is run by many *programs* at once. None of them uses an atomic operation, so results repeat bit for bit. Each
kernel says why it has no race.
"""
