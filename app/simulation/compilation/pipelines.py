"""Link-time optimisation for the kernel's parts.

Numba optimises each function, with all that it calls, and makes machine code of it. In the kernel that would
repeat the work at every level of calls. Here a part stays LLVM code until its outermost caller links it.
"""

from typing import Any

from llvmlite.binding import Linkage, parse_assembly
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.typed_passes import NativeLowering
from numba.core.types.misc import unliteral
from numba.core.untyped_passes import GenericRewrites

from app.simulation.compilation.aliasing import LoweringWithAliasTags
from app.simulation.compilation.unsigned_indexes import CastIndexes


class PartPipeline(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = _PartLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.is_outlined = not state.flags.forceinline and _takes_attributes()
        pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes[:] = [
            (LoweringWithAliasTags if step is NativeLowering else step, name)
            for step, name in pipeline.passes
        ]
        # By then a constant index, as of a tuple, has become an operation of its own.
        pipeline.add_pass_after(CastIndexes, GenericRewrites)
        pipeline.finalize()
        return [pipeline]


def without_literals(dispatcher: Any) -> Any:
    """Numba would compile a function again for each constant that a caller passes."""
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, keywords: resolve(tuple(map(unliteral, types)), keywords)
    return dispatcher


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Takes the place of a function's code library, through Numba's private interface."""

    is_outlined = False

    def finalize(self) -> None:
        for function in _defined_in(self._final_module):
            if self.is_outlined and function.linkage == Linkage.external:
                function.add_function_attribute("noinline")
                function.add_function_attribute("cold")  # so the caller keeps its registers for other paths
                function.add_function_attribute("optsize")  # its loops are too short to unroll
        self._code, self._finalized = self._final_module.clone(), True
        for function in _defined_in(self._final_module):
            function.linkage = "available_externally"  # emits no machine code; Numba still needs the globals
        self._codegen._add_module(self._final_module)

    def _get_module_for_linking(self) -> Any:
        """This part with all that it calls. Those are private to it, so LLVM may reshape or drop them."""
        module, libraries = self._code.clone(), [self]
        for library in libraries:
            if isinstance(library, _PartLibrary):
                libraries += [
                    new for new in dict.fromkeys(library._linking_libraries) if new not in libraries
                ]
        own = {function.name for function in _defined_in(module)}
        # Numba's own libraries come last, as only what is already called is taken from them.
        for part in (library for library in libraries[1:] if isinstance(library, _PartLibrary)):
            module.link_in(part._code, preserve=True)
        for other in (library for library in libraries if not isinstance(library, _PartLibrary)):
            module.link_in(other._get_module_for_linking(), preserve=True)
        # Not `internal`: that keeps a symbol, which the JIT would link to callers of the unreshaped function.
        for function in _defined_in(module):
            function.linkage = "linkonce_odr" if function.name in own else "private"
        return module


def _takes_attributes() -> bool:
    """Older versions of llvmlite put a function's attribute on its return value. Ours only gain speed."""
    module = parse_assembly("define i32 @probe() { ret i32 0 }")
    module.get_function("probe").add_function_attribute("cold")
    return "cold i32" not in str(module)


def _defined_in(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]
