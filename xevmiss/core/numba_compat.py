"""Every private or undocumented name of numba that xevmiss uses, each with its reason.

`tests/core/test_compat.py` fails, and names the one, when numba changes it. These are kept apart
from `core/compat.py` because importing numba is slow.
"""

import copy
import pickle
import uuid
from functools import cache, partial
from types import CodeType, SimpleNamespace
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import cgutils, ir, typed_passes, types, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.np.arrayobj import fix_integer_index

# Options of `numba.njit`. Each leaves out code that is never run, but takes time to compile.
NO_C_WRAPPER = {"no_cfunc_wrapper": True}
NO_PYTHON_WRAPPER = {"no_cpython_wrapper": True}
# A function that makes no arrays need not count references to those that it is given.
NO_REFERENCE_COUNTS = {"_nrt": False}
REFERENCE_COUNTS = {"_nrt": True}

# Helpers for writing a loop in LLVM's own terms. `numba.extending` has none.
alloca_once_value = cgutils.alloca_once_value
for_range_slice = cgutils.for_range_slice
voidptr_t = cgutils.voidptr_t


def compile_options(kernel: Any) -> dict[str, Any] | None:
    """The options that a kernel was decorated with. None for anything that is not a kernel."""
    return getattr(kernel, "targetoptions", None)


def compile_function(kernel: Any, signature: tuple[Any, ...]) -> Any:
    """Numba's record of a compiled function. Python calls its `entry_point`."""
    kernel.compile(signature)
    return kernel.overloads[signature]


# Numba's own cache reads no folder that it cannot write to, and runs whatever bytes it finds. So
# core/kernel_cache.py keeps the files, and these two only convert.


def to_bytes(result: Any) -> bytes:
    return dumps(result._reduce())


def from_bytes(content: bytes) -> Any:
    with global_compiler_lock:
        context = cpu_target.target_context
        context.refresh()
        return CompileResult._rebuild(context, *pickle.loads(content))


# The rest halves the time of compiling, by leaving out work that changes nothing in our kernels.
# No option does that, so it reaches into numba, in the versions that it was tested with. Any other
# version compiles in the ordinary way, to the same results.
TESTED_VERSIONS = (0, 61), (0, 68)  # The first and the last


def is_tested_version() -> bool:
    return TESTED_VERSIONS[0] <= tuple(numba.version_info.short) <= TESTED_VERSIONS[1]


class KernelCompiler(Compiler):
    """Numba's compiler, which here makes machine code only for the kernel that Python calls.

    Left to itself, it does so for every function, together with all that it calls. A kernel that is
    six calls deep then has its innermost loops compiled six times.
    """

    def define_pipelines(self) -> Any:
        state = self.state
        # A symbol is named by two counters of the process that compiled it, and the first to be
        # loaded under a name wins. Without this, a fit with a trend could be given the functions of
        # one without, if the two were compiled by different processes.
        state.func_id.unique_id = uuid.uuid4().int
        (pipeline,) = super().define_pipelines()
        if is_tested_version():
            library = _InnerLibrary if state.flags.no_cpython_wrapper else _EntryLibrary
            state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            pipeline.passes = [(each, name) for each, name in pipeline.passes if self._needs(each)]
            pipeline.add_pass_after(_FoldLayoutTests, untyped_passes.IRProcessing)
            pipeline.passes = [
                (_QuickLowering if each is typed_passes.NativeLowering else each, name)
                for each, name in pipeline.passes
            ]
            pipeline.finalize()
            pipeline._runPass = partial(_run_pass, pipeline._analysis)
            state.typingctx = _remembering_operators(state.typingctx)
        return [pipeline]

    def _needs(self, compiler_pass: type) -> bool:
        if compiler_pass is untyped_passes.InlineClosureLikes:
            constants = self.state.func_id.code.co_consts
            return self.state.flags.nrt or any(isinstance(each, CodeType) for each in constants)
        return self.state.flags.nrt or compiler_pass not in PASSES_FOR_NEW_ARRAYS


def _run_pass(analysis: Any, index: int, compiler_pass: Any, state: Any) -> None:
    """Run a pass without numba's log of it, which spells out every field of a record each time."""
    compiler_pass.analysis = analysis
    compiler_pass.run_pass(state)


@cache
def _remembering_operators(typing: Any) -> Any:
    """A typing context that finds an operator's result for given types once, not at every use."""
    remembered = cache(lambda function, given: typing.resolve_function_type(function, given, {}))

    def resolve(function: Any, given: Any, keywords: Any) -> Any:
        is_operator = (
            getattr(getattr(function, "typing_key", None), "__module__", "") == "_operator"
        )
        if is_operator and not keywords:
            return remembered(function, tuple(given))
        return typing.resolve_function_type(function, given, keywords)

    context = copy.copy(typing)
    context.resolve_function_type = resolve
    return context


# These join expressions of whole arrays, and free arrays after their last use.
PASSES_FOR_NEW_ARRAYS = typed_passes.NopythonRewrites, typed_passes.IRLegalization


@register_pass(mutates_CFG=False, analysis_only=False)
class _FoldLayoutTests(FunctionPass):
    """Puts the answer in place of each call of a `@layout_test` on a function's own argument."""

    _name = "xevmiss_fold_layout_tests"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for block in function.blocks.values():
            for statement in block.find_insts(ir.Assign):
                call = statement.value
                if getattr(call, "op", None) != "call" or len(call.args) != 1:
                    continue
                callee, given = (
                    guard(get_definition, function, v) for v in (call.func, *call.args)
                )
                test = getattr(getattr(callee, "value", None), "test_layout", None)
                if test and isinstance(given, ir.Arg):
                    statement.value = ir.Const(test(state.args[given.index].dtype), call.loc)
                    function._definitions = build_definitions(function.blocks)
        return True


class _QuickLower(Lower):
    """Reads and writes one element of an array in a few instructions, where numba writes dozens."""

    def lower_getitem(self, result: Any, code: Any, array: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._find_element(array, index)) is None:
            return super().lower_getitem(result, code, array, index, signature)
        item = self.typeof(array.name).dtype
        return self.context.cast(self.builder, self.builder.load(pointer), item, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        is_number = isinstance(self.typeof(value.name), types.Number)
        if not is_number or (pointer := self._find_element(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        return self.builder.store(self._cast_var(value, self.typeof(array.name).dtype), pointer)

    def _find_element(self, array: Any, index: Any) -> Any:
        """The element's address. None unless whole numbers pick one number from an array."""
        context, builder = self.context, self.builder
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        axes = list(index_kind) if is_tuple else [index_kind]
        if context.enable_boundscheck or not (
            isinstance(kind, types.Array)
            and isinstance(kind.dtype, types.Number)
            and (kind.layout, kind.ndim) == ("C", len(axes))
            and all(isinstance(axis, types.Integer) for axis in axes)
        ):
            return None
        model, value = context.data_model_manager[kind], self.loadvar(array.name)
        shape = cgutils.unpack_tuple(builder, model.get(builder, value, "shape"))
        given = self.loadvar(index.name)
        places = cgutils.unpack_tuple(builder, given) if is_tuple else [given]
        offset = None
        for axis, place, length in zip(axes, places, shape, strict=True):
            place = fix_integer_index(context, builder, axis, place, length)
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        return builder.gep(model.get(builder, value, "data"), [offset])


@register_pass(mutates_CFG=True, analysis_only=False)
class _QuickLowering(typed_passes.NativeLowering):
    _name = "xevmiss_quick_lowering"
    lowering_class = _QuickLower


class _InnerLibrary(JITCodeLibrary):
    """LLVM's code of one function, which is linked with that of its callees only on demand."""

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()
        return 0

    @property
    def codegen(self) -> Any:
        """Numba would store the function's environment in its machine code, and there is none."""
        return SimpleNamespace(set_env=lambda name, environment: None)

    def _get_module_for_linking(self) -> Any:
        if self._shared_module is None:
            module = self._final_module.clone()
            for library in _callees(self, {}):
                own = isinstance(library, _InnerLibrary)
                code = library._final_module if own else library._get_module_for_linking()
                module.link_in(code, preserve=True)
            for function in _defined_functions(module, Linkage.external):
                function.linkage = Linkage.linkonce_odr
            self._shared_module = module
        return self._shared_module


class _EntryLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Let LLVM reshape this kernel's copies of the inner functions, which makes it quicker.

        Each gets a name of its own, or code that is loaded later would take it for the original.
        """
        for function in _defined_functions(self._final_module, Linkage.linkonce_odr):
            if function.name.startswith("_ZN"):  # Numba finds its reference counting by name.
                function.linkage = Linkage.internal
                function.name += f".{self.name}"
        super()._optimize_final_module()


def _defined_functions(module: Any, linkage: Linkage) -> list[Any]:
    return [f for f in module.functions if not f.is_declaration and f.linkage == linkage]


def _callees(library: Any, found: dict[Any, None]) -> list[Any]:
    """The libraries that this one needs. Numba's come last: only what is called by then is kept."""
    for callee in library._linking_libraries:
        if callee not in found:
            found[callee] = None
            if isinstance(callee, _InnerLibrary):
                _callees(callee, found)
    return sorted(found, key=lambda callee: not isinstance(callee, _InnerLibrary))
