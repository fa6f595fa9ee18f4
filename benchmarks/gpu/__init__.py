"""The GPU code: run and timed on a GPU, or counted and compiled without one."""
