"""Compiling loops and their helpers with numba."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, registry, types
from numba.core.types.misc import VarArg, unliteral
from numba.extending import lower_builtin, type_callable

from ..compiling import on_compiler_thread
from .cache import LoopCache

_OPTIONS = {"error_model": "numpy", "forceinline": True, "no_cfunc_wrapper": True}
_UNUSED_PASSES = ("InlineClosureLikes", "NopythonRewrites")  # for closures, and for arithmetic on whole arrays


class _OptimizedOnce(codegen.JITCodeLibrary):
    """numba optimizes each function by itself, and then the whole twice. Once gives code that is as fast."""

    def _optimize_functions(self, module: Any) -> None:
        """Only put variables into registers, so that there is less to copy wherever a helper is inlined."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        if self.state.library is None:  # a helper brings its own
            self.state.library = _OptimizedOnce(self.state.targetctx.codegen(), "loop")
            self.state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [(step, text) for step, text in pipeline.passes if step.__name__ not in _UNUSED_PASSES]
        return [pipeline]


def loop(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(function, nogil=True, pipeline_class=_Compiler, **_OPTIONS)
    dispatcher._cache = LoopCache(function)
    compile_here = dispatcher.compile
    dispatcher.compile = lambda signature: on_compiler_thread(partial(compile_here, signature))
    return dispatcher


class _OnlyLinked(_OptimizedOnce):
    """The code of a helper, which is optimized and turned into machine code only as a part of its loop."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _helper(function: Callable[..., Any], counts_references: bool) -> Any:
    """``numba.njit`` would make machine code of it, and again of each helper that calls it, which takes much longer."""
    options = {**_OPTIONS, "nopython": True, "no_cpython_wrapper": True, "_nrt": counts_references}

    @cache
    def compiled(*arguments: Any) -> Any:
        target = registry.cpu_target
        flags = compiler.Flags()
        target.options.parse_as_flags(flags, options)
        flags.no_compile = True
        library = _OnlyLinked(target.target_context.codegen(), function.__name__)
        contexts = (target.typing_context, target.target_context)
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, _Compiler)

    @wraps(function)
    def signature(*arguments: Any) -> Any:
        return compiled(*map(unliteral, arguments)).signature

    @lower_builtin(function, VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        assert context.enable_nrt or not counts_references, f"what calls {function.__name__} must be @allocating too"
        helper = compiled(*signature.args)
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, signature, values)

    type_callable(function)(lambda context: signature)
    return function


inlined = partial(_helper, counts_references=False)
"""A helper, which only compiled code can call. It borrows its arrays, since counting references is slow."""
allocating = partial(_helper, counts_references=True)
"""A helper that makes or returns arrays."""
