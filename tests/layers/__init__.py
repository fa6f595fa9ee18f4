"""What the shared suites know of each layer. Every module of this folder is read, and may define four tables.

``CASES``
    Variants of a layer, by name. They go through the suites for the contract, streaming, loaders, averagers, ranks,
    compile and export.
``CHANGES``
    For each layer: the name of a case, the arguments to start from, and another value for every argument.
``FUNCTIONS``
    For each layer: its function, and the arguments that the function cannot do without.
``CALLS``
    Calls that reach every branch of the layer's kernels. Each is compared with the plain definition, forward and
    backward.

A module whose name starts with ``test_`` can also hold the layer's own tests.
"""

import importlib
import pkgutil


def collected(table):
    modules = [importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
    entries = [entry for module in modules for entry in getattr(module, table, {}).items()]
    assert len(dict(entries)) == len(entries), f"two modules give {table} the same key"
    return dict(entries)
