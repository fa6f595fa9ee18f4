"""The kernels for the CPU, compiled by numba. The formulas stand beside the definitions, in ``plain``.

A *loop* is a compiled function whose last two arguments, ``first`` and ``stop``, are the range of units that it works
on. Threads share out the units. Unless a module says otherwise, a unit is a row. Helpers are ``inlined``
into their loops.
"""
