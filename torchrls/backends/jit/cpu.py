"""The host CPU as a target: SIMD lanes, scratch memory from the heap, and groups shared out between threads."""

import ctypes
import functools
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import binding

from .assembly import I8, I32, I64, VOID, Function, Operand, Type, constant, pointer_to
from .control import Variable, loop, on_stack, repeat, when
from .memory import Records, Tile, Workspace, address_of, offset
from .program import setting
from .target import Arguments, Target, Task
from .threads import LINE, NO_MEMORY, Queue, Team
from .values import Stage, Value, integer, lane_numbers, maximum, minimum, select, wide

LARGEST_TEAM = 64  # The most threads that share a call from within a program.
PREFETCHED = 1024  # The most bytes asked for at once.


class CPU(Target):
    def __init__(self) -> None:
        name, features = setting("CPU_NAME"), setting("CPU_FEATURES")
        self.name = binding.get_host_cpu_name() if name is None else name
        self.features = features if features is not None else _host_features() if name is None else ""
        if setting("ENABLE_AVX") == "0" and "x86" in binding.get_process_triple():
            self.features = ",".join([*filter(None, self.features.split(",")), "-avx"])  # And all that needs it.
        enabled = [] if self.features.endswith("-avx") else self.features.split(",")
        self.vector_bytes = 64 if "+avx512f" in enabled else 32 if "+avx" in enabled else 16
        self.identity = f"{binding.get_process_triple()} {self.name} {self.features}"

    def lanes(self, size: int, bits: int, vectors: int = 1, run: int = 1) -> int:
        """The largest group of whole `vectors` that `size` items fill, or else 1. It divides any longer `run`."""
        choices = (count * self.vector_bytes * 8 // bits for count in range(vectors, 0, -1))
        return next((lanes for lanes in choices if lanes <= size and (run == 1 or run % lanes == 0)), 1)

    def function(
        self, names: tuple[str, ...], scratch: Callable[[Arguments], Any], write: Callable[[Arguments, Task], None]
    ) -> Function:
        """It takes the address of a `Queue` or zero, and the arguments, packed as int64s. It returns the flags."""
        Stage.code = code = Function(I64, [pointer_to(I64)])
        queue, *values = (Value(code.load(offset(code.arguments[0], i))) for i in range(1 + len(names)))
        given = dict(zip(names, values))
        work = Workspace(lambda fixed: self._reserve(fixed + scratch(given)))
        reserved = address_of(Tile(self.block)) != 0
        flags = Variable(select(reserved, integer(0), NO_MEMORY), spread=False)
        with when(reserved):
            for first, owned in _groups(given["size"], queue):
                write(given, Task(first, owned, work, flags))
        work.close()
        code.call("free", VOID, self.block)
        with when((queue != 0) & (flags.value != 0)):
            code.atomic("or", _entry(queue, Queue.FLAGS), flags.value.raw)
        code.do(f"ret {flags.value.raw.typed}")
        return code

    def _reserve(self, entries: Value) -> Tile:
        size = entries * (Stage.lanes * Stage.style.bits // 8) + 128
        self.block = Stage.code.call("malloc", pointer_to(I8), size.raw)
        aligned = offset(self.block, (0 - address_of(Tile(self.block))) & 127)
        return Tile(aligned.pointing_to(wide(Stage.real)))

    def machine(self) -> Any:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.initialize_native_asmparser()
        target = binding.Target.from_triple(binding.get_process_triple())
        reloc = "static" if "x86" in target.name else "default"
        # Higher levels schedule the instructions a second time, which takes long and makes no kernel faster.
        return target.create_target_machine(self.name, self.features, opt=1, reloc=reloc, jit=True)

    def load(self, code: bytes) -> Any:
        """A C function, which releases the GIL. `threads.launcher` calls it."""
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), self.machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function: Any = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(engine.get_function_address("kernel"))
        function.engine = engine  # It owns the code's memory.
        return function

    def call(self, team: Value, most: Value, arguments: list[Value]) -> Value:
        code, packed = Stage.code, on_stack(I64, 2 + len(arguments))
        queue = address_of(Tile(on_stack(I64, LINE * (LARGEST_TEAM + 1))))
        kernel, parallel, number, size = (Value(code.load(_entry(team, entry))) for entry in Team)
        threads, flags = minimum(minimum(size, most), LARGEST_TEAM), Variable(integer(0), spread=False)
        for i, value in enumerate([select(threads > 1, queue, 0), threads, *arguments]):
            code.store(value.raw, offset(packed, i))
        with when(threads == 1):
            flags.value = _call_at(kernel, I64, packed)
        with when(threads > 1):
            for entry, value in zip(Queue, (integer(0), threads, number)):
                code.store(value.raw, _entry(queue, entry))
            for thread in loop(0, threads):
                code.store(constant(I64, 0), _entry(queue, LINE * (thread + 1)))
            _call_at(parallel, VOID, kernel.raw, packed, code.cast("trunc", size.raw, I32), constant(I32, 0))
            flags.value = Value(code.load(_entry(queue, Queue.FLAGS)))
        return flags.value

    def fence(self) -> None:
        Stage.code.do(f'call void asm sideeffect "", "r,~{{memory}}"({self.block.typed})')

    def prefetch(self, pointer: Operand, size: int) -> None:
        start, size = pointer.pointing_to(I8), min(size, PREFETCHED)
        hints = [constant(I32, hint) for hint in (0, 3, 1)]  # For reading, into every cache, as data.
        for byte in (*range(0, size, 64), size - 1):  # The last is on one more line unless the first is aligned.
            Stage.code.call("llvm.prefetch.p0", VOID, offset(start, byte), *hints)


@functools.cache
def host() -> CPU:
    return CPU()


def _host_features() -> str:
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read them on every system.
        return ""


def _call_at(address: Value, result: Type, *arguments: Operand) -> Value:
    return Value(Stage.code.call(Stage.target.pointer(address, I8), result, *arguments))


def _entry(queue: Value, index: int | Value) -> Operand:
    return Records.at(queue, index, 0, I64).pointers[0]


def _groups(size: Value, queue: Value) -> Iterator[tuple[Value, Value]]:
    """The first item of each group, and the lanes that it owns.

    Groups are whole vectors. The first owns only the remainder, and the second, which follows it on the same thread,
    overwrites what it wrote for the other lanes.
    """
    count = (size + (Stage.lanes - 1)) // Stage.lanes
    surplus = count * Stage.lanes - size
    for index in _claim(queue, count):
        owned = lane_numbers() < select(index == 0, Stage.lanes - surplus, Stage.lanes)
        yield maximum(index * Stage.lanes - surplus, 0), owned


def _claim(queue: Value, count: Value) -> Iterator[Value]:
    """A thread starts on its own share, whose state is still in its cache from the last call, then helps the others."""
    code, shared = Stage.code, queue != 0
    threads, own, start, stop = (Variable(integer(value), spread=False) for value in (1, 0, 0, 0))

    with when(shared):
        threads.value, address = (Value(code.load(_entry(queue, i))) for i in (Queue.THREADS, Queue.NUMBER))
        with when(address != 0):
            own.value = Value(code.cast("zext", _call_at(address, I32).raw, I64))
    length = maximum(count // (32 * threads.value), 2)
    for turn in loop(0, threads.value):
        share = (own.value + turn) % threads.value
        begin, end = count * share // threads.value, count * (share + 1) // threads.value
        start.value, stop.value = begin, end

        def more() -> Value:
            with when(shared):
                counter = _entry(queue, LINE * (share + 1))
                start.value = begin + Value(code.atomic("add", counter, length.raw))
                stop.value = minimum(start.value + length, end)
            return start.value < stop.value

        for _ in repeat(more):
            yield from loop(start.value, stop.value)
            start.value = stop.value
