"""The fused operations. Each module of ``plain`` ends with the record that joins its definition to its kernels."""
