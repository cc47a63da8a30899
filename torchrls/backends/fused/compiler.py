"""Compiles a function written in the vector language with Numba's LLVM, under Numba's settings.

A kernel is LLVM code from the start, so it skips Numba's front end, which takes longer to start than most kernels take
to compile.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import gc
import hashlib
import pathlib
import threading
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
from llvmlite import binding, ir

from . import cache
from .simd import I64, Stage, Value

Writer = Callable[[Any, Any, dict[str, Value]], Value]

_WRITING = threading.Lock()  # There is one `Stage`.


@functools.cache
def _target() -> tuple[str, str]:
    """The CPU and its features: the host's, unless NUMBA_CPU_NAME, NUMBA_CPU_FEATURES or NUMBA_ENABLE_AVX differ."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        found = binding.FeatureMap()
        with contextlib.suppress(RuntimeError):  # LLVM cannot read them on every system.
            found = binding.get_host_cpu_features()
        found.update({key: False for key in found if key.startswith("avx") and not numba.config.ENABLE_AVX})
        features = found.flatten()
    return binding.get_host_cpu_name() if name is None else name, features


@functools.cache
def vector_bytes() -> int:
    enabled = _target()[1].split(",")
    return 64 if "+avx512f" in enabled else 32 if "+avx" in enabled else 16


def begin(builder: Any, lanes: int, bits: int, unroll: int) -> None:
    """Start writing a function."""
    Stage.builder, Stage.lanes, Stage.unroll, Stage.part, Stage.across = builder, lanes, unroll, None, False
    Stage.real, Stage.register_lanes = ir.DoubleType() if bits == 64 else ir.FloatType(), vector_bytes() * 8 // bits


@functools.cache
def _stamp() -> bytes:
    """Everything but the spec that decides a kernel's machine code."""
    package = pathlib.Path(__file__).parents[2]
    files = [
        *pathlib.Path(__file__).parent.glob("*.py"),
        *(package / name for name in ("_state.py", "_tensors.py", "forgetting.py", "robust.py")),
    ]
    tools = llvmlite.__version__, binding.get_process_triple(), _target(), vector_bytes()
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files)) + repr(tools).encode()).digest()


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*_target(), reloc="static" if "x86" in target.name else "default", jit=True)


def _written(writer: Writer, spec: Any, names: tuple[str, ...]) -> str:
    # Every instruction lives to the end, and searching them for garbage would take longer than writing them.
    collecting = gc.isenabled()
    gc.disable()
    try:
        function = ir.Function(ir.Module(), ir.FunctionType(I64, [I64.as_pointer()]), "kernel")
        builder = ir.IRBuilder(function.append_basic_block())
        given = {name: Value(builder.load(builder.gep(function.args[0], [I64(i)]))) for i, name in enumerate(names)}
        builder.ret(writer(builder, spec, given).raw)
        return str(function.module)
    finally:
        if collecting:
            gc.enable()


def _optimized(writer: Writer, spec: Any, names: tuple[str, ...], machine: Any) -> Any:
    """LLVM's full pipeline is slow, and pays only where the spec has `long_loops` for it to vectorise."""
    module = binding.parse_assembly(_written(writer, spec, names))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=3)
    pipeline = binding.create_pass_builder(machine, options)
    if spec.long_loops:
        passes = pipeline.getModulePassManager()
    else:
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_new_gvn_pass()
        passes.add_dead_store_elimination_pass()
        passes.add_instruction_combine_pass()
    passes.run(module, pipeline)
    return module


@functools.cache
def compiled(writer: Writer, spec: Any, names: tuple[str, ...]) -> Any:
    """What `writer` writes for `spec`, as a C function of one packed int64 for each name. It releases the GIL."""
    key = hashlib.sha256(_stamp() + f"{writer.__module__}{spec!r}".encode()).hexdigest()[:24]
    with _WRITING:
        machine, code = _machine(), cache.load(key)
        if code is None:
            code = machine.emit_object(_optimized(writer, spec, names, machine))
            cache.save(key, code)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function: Any = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(engine.get_function_address("kernel"))
    function.engine = engine  # It owns the code's memory.
    return function
