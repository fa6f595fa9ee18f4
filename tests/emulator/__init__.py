"""An executor for the PTX that Triton emits, in NumPy, so that compiled kernels can run without a GPU.

All threads of the grid run together. Those that stand at the earliest *stretch* of straight code run it, on arrays with
a value for each of them. Whatever was never written holds a NaN. Approximate instructions err by about as much as the
PTX manual allows. ``Fault`` is raised for an unknown instruction, a wrong address, a race, and a divergent barrier.

It does not show what ``ptxas`` makes of the PTX, apart from fusing products into sums, races within one warp,
AMD's code, sm_90, or any time.
"""
