"""An NVIDIA GPU as a target, with an item in each thread. The code is PTX, which the driver compiles for its device."""

import functools
import re
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir

from .control import Variable, on_stack, repeat
from .driver import TABLE, WARP, Module
from .memory import Tile, Workspace, offset
from .target import Arguments, Target, Task
from .values import I32, I64, Stage, Value, call, flag, integer

ARCHITECTURE = "sm_70"  # The first whose threads can wait for each other one by one.
# Bytes of tiles on a thread's stack. The device reserves a frame for every thread that it could run at once.
STACK = 1024


class _Workspace(Workspace):
    """The first small tiles lie on the stack, and many become registers. The rest lie in a tensor."""

    stacked = 0

    def tile(self, size: int) -> Tile:
        if size > 2 and self.stacked + size > STACK * 8 // Stage.style.bits:
            return super().tile(size)
        self.stacked += size
        return Tile(on_stack(Stage.real, size))


class CUDA(Target):
    vector_bytes, identity = 4, f"nvptx64 {ARCHITECTURE}"

    def function(
        self, names: tuple[str, ...], scratch: Callable[[Arguments], Any], write: Callable[[Arguments, Task], None]
    ) -> ir.Module:
        """It takes the address of the scratch memory, its entries for each thread, the arguments, and the table."""
        signature = ir.FunctionType(ir.VoidType(), [I64] * (2 + len(names) + TABLE))
        function = ir.Function(ir.Module(), signature, "kernel")
        function.calling_convention, Stage.builder = "ptx_kernel", ir.IRBuilder(function.append_basic_block())
        address, entries, *values = map(Value, function.args)
        given, self.table = dict(zip(names, values)), values[len(names) :]
        thread = _special("ctaid") * _special("ntid") + _special("tid")
        # A warp's threads take turns entry by entry, so that each of their accesses is to one stretch of memory.
        own = offset(self.pointer(address, Stage.real), thread // WARP * entries * WARP + thread % WARP)
        self.work, item = _Workspace(lambda _: Tile(own, WARP)), Variable(thread)
        for _ in repeat(lambda: item.value < given["size"]):
            write(given, Task(item.value, flag(True), self.work, Variable(integer(0))))
            item.value += _special("nctaid") * _special("ntid")
        self.work.close()
        Stage.builder.ret_void()
        return function.module

    def pointer(self, address: Value, kind: Any) -> Any:
        return Stage.builder.addrspacecast(Stage.builder.inttoptr(address.raw, kind.as_pointer(1)), kind.as_pointer())

    def table_entry(self, table: Value, index: int, kind: Any) -> Value:
        """The table comes among the parameters, so that a launch needs no copy to the device."""
        return Value(Stage.builder.bitcast(self.table[index].raw, kind))

    def barrier(self) -> None:
        # A thread that has ended counts as having arrived.
        Stage.builder.asm(ir.FunctionType(ir.VoidType(), []), "barrier.sync 0;", "~{memory}", [], True)

    def machine(self) -> Any:
        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        return binding.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(ARCHITECTURE)

    def assemble(self, module: Any, machine: Any) -> bytes:
        # LLVM forgets the alignment of an access that it moves out of a loop, and would make it a byte at a time.
        aligned = re.sub(
            r"^(.*(?:load|store) (?:double|float|i64)\b.*), align 1\b", r"\1", str(module), flags=re.MULTILINE
        )
        return (
            f"// Scratch entries: {self.work.used}\n{machine.emit_assembly(binding.parse_assembly(aligned))}".encode()
        )

    def load(self, code: bytes) -> Module:
        return Module(code, int(re.findall(rb"\d+", code[:40])[0]))


@functools.cache
def target() -> CUDA:
    return CUDA()


def _special(register: str) -> Value:
    return Value(Stage.builder.zext(call(f"llvm.nvvm.read.ptx.sreg.{register}.x", I32), I64))
