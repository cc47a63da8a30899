"""An NVIDIA GPU as a target, with an item in each thread. The code is PTX, which the driver compiles for its device."""

import functools
import re
from collections.abc import Callable
from typing import Any

from llvmlite import binding

from .assembly import I32, I64, VOID, Function, Operand, Type, pointer_to
from .control import Variable, on_stack, repeat
from .driver import TABLE, WARP, Module
from .memory import Tile, Workspace, offset
from .target import Arguments, Target, Task
from .values import Stage, Value, flag, integer

ARCHITECTURE = "sm_70"  # The first whose threads can wait for each other one by one.
# Bytes of tiles on a thread's stack. The device reserves a frame for every thread that it could run at once.
STACK = 1024
_GLOBAL = Type("ptr addrspace(1)")  # A pointer into the device's own memory.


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
    ) -> Function:
        """It takes the address of the scratch memory, its entries for each thread, the arguments, and the table."""
        Stage.code = code = Function(VOID, [I64] * (2 + len(names) + TABLE), "ptx_kernel")
        address, entries, *values = map(Value, code.arguments)
        given, self.table = dict(zip(names, values)), values[len(names) :]
        thread = _special("ctaid") * _special("ntid") + _special("tid")
        # A warp's threads take turns entry by entry, so that each of their accesses is to one stretch of memory.
        own = offset(self.pointer(address, Stage.real), thread // WARP * entries * WARP + thread % WARP)
        self.work, item = _Workspace(lambda _: Tile(own, WARP)), Variable(thread)
        for _ in repeat(lambda: item.value < given["size"]):
            write(given, Task(item.value, flag(True), self.work, Variable(integer(0))))
            item.value += _special("nctaid") * _special("ntid")
        self.work.close()
        code.do("ret void")
        return code

    def pointer(self, address: Value, kind: Type) -> Operand:
        return Stage.code.cast("addrspacecast", Stage.code.cast("inttoptr", address.raw, _GLOBAL), pointer_to(kind))

    def table_entry(self, table: Value, index: int, kind: Type) -> Value:
        """The table comes among the parameters, so that a launch needs no copy to the device."""
        return Value(Stage.code.cast("bitcast", self.table[index].raw, kind))

    def barrier(self) -> None:
        # A thread that has ended counts as having arrived.
        Stage.code.do('call void asm sideeffect "barrier.sync 0;", "~{memory}"()')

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
    return Value(Stage.code.cast("zext", Stage.code.call(f"llvm.nvvm.read.ptx.sreg.{register}.x", I32), I64))
