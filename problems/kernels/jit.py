"""Compile IR for this machine's processor, once for each distinct text."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import llvmlite.binding as llvm

from partita.problems.kernels.ir import F64, I64, POINTER, Function

# Calling one releases the GIL.
Kernel = Callable[..., None]

_C_TYPES = {POINTER: ctypes.c_void_p, I64: ctypes.c_int64, F64: ctypes.c_double}
_compiling = threading.Lock()
# The optimising back end takes quadratic time: minutes, for a term with thousands of variables.
_MOST_OPTIMISED_LINES = 10_000


def compiled(function: Function, optimised: bool = True) -> Kernel:
    text = function.text()
    with _compiling:
        return _compile(
            text, function.kinds, optimised and text.count("\n") <= _MOST_OPTIMISED_LINES
        )


@cache
def _host() -> tuple[Any, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # These two take a quarter of the time to compile, and make our loops no faster.
    for option in ("-disable-lsr", "-disable-post-ra"):
        llvm.set_option("partita", option)
    target = llvm.Target.from_triple(llvm.get_process_triple())
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every platform can list them
        features = ""
    return target, llvm.get_host_cpu_name(), features


@lru_cache(maxsize=512)
def _compile(text: str, kinds: tuple[str, ...], optimised: bool) -> Kernel:
    target, cpu, features = _host()
    effort = 2 if optimised else 0
    machine = target.create_target_machine(cpu=cpu, features=features, opt=effort, jit=True)
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    # The IR is already vectorised and hoisted, so the full pipeline would only cost time.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, *(_C_TYPES[kind] for kind in kinds))
    kernel: Any = signature(engine.get_function_address("kernel"))
    kernel.engine = engine  # the code lives as long as its engine
    return kernel  # type: ignore[no-any-return]
