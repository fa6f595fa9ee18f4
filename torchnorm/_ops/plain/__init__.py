"""The definitions of the fused operations, in plain PyTorch, each with the formula of its gradient.

In those formulas ``g`` is the gradient of the result and ``dv`` that of a value ``v``. ``E[.]`` is the mean over the
frames in question, for each column by itself.
"""
