"""Executes PTX a thread at a time, by translating it to Python. It refuses any instruction that it does not know.

Every register holds its bits as an unsigned integer, or a float if a floating-point instruction wrote it last. Each
region of memory lies 2⁴⁰ bytes from the next, so an access that strays from its own tensor cannot land in another.
"""

import ctypes
import functools
import math
import re
import struct

import numpy as np

SPACING = 40
LOCAL = 1 << 60  # A thread's stack frame. Region i of global memory starts at (i + 1) << SPACING.
MASKS = {bits: (1 << bits) - 1 for bits in (8, 16, 32, 64)}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
FORMATS = {"8": "B", "16": "H", "32": "I", "64": "Q"}


class StrayAccess(Exception):
    pass


def _reinterpret(source, target):
    pack, unpack = struct.Struct(source).pack, struct.Struct(target).unpack
    return lambda value: unpack(pack(value))[0]


def _divide(a, b):
    return a / b if b else math.nan if a == 0 or a != a else math.copysign(math.inf, a) * math.copysign(1, b)


HELPERS = {
    **{"as_f32": _reinterpret("I", "f"), "as_f64": _reinterpret("Q", "d")},
    **{"as_32": _reinterpret("f", "I"), "as_64": _reinterpret("d", "Q")},
    **{"f32": lambda value: ctypes.c_float(value).value, "divide": _divide, "inf": math.inf, "nan": math.nan},
    "sqrt": lambda a: math.sqrt(a) if a >= 0 else math.nan,
    "signed": lambda a, bits: a - (a >> bits - 1 << bits),
    "copysign": math.copysign,
}


def _operand(text, kind):
    """A Python expression for it, as a value of the PTX type `kind`."""
    if kind == "pred":
        return text[1:] if text[0] == "%" else str(bool(int(text)))
    bits, real = int(kind[1:]), kind[0] == "f"
    if text[0] == "%":
        name = text[1:].replace(".x", "")
        if real:
            return f"({name} if {name}.__class__ is float else as_{kind}({name}))"
        value = f"(as_{bits}({name}) if {name}.__class__ is float else {name})" if bits >= 32 else name
        return f"signed({value}, {bits})" if kind[0] == "s" else value
    number = LOCAL if "depot" in text else int(text[2:], 16) if text[:2] in ("0d", "0f") else int(text, 0)
    number &= MASKS[bits]
    return (
        f"({HELPERS[f'as_{kind}'](number) if real else HELPERS['signed'](number, bits) if kind[0] == 's' else number})"
    )


def _raw(text, bits):
    """For an instruction that only moves bits."""
    return text[1:].replace(".x", "") if text[0] == "%" else _operand(text, f"b{bits}")


def _memory(name, space, kind, operands):
    place, register = operands[::-1] if name == "ld" else operands
    if space == "param":
        return f"{register[1:]} = parameters[{place.strip('[]').rpartition('_')[2]}] & {MASKS[int(kind[1:])]}"
    base, _, shift = place.strip("[]").partition("+")
    address, size = f"{_operand(base, 'u64')} + {shift or 0}", int(kind[1:]) // 8
    if name == "ld":
        return f"{register[1:]} = load({space!r}, {address}, {size})"
    return f"store({space!r}, {address}, {size}, {_raw(register, max(16, 8 * size))})"


def _comparison(how, kind, a, b):
    if how in ("num", "nan"):
        return f"({a} == {a} and {b} == {b}) == {how == 'num'}"
    ordered = f"{a} < {b} or {a} > {b}" if how[:2] == "ne" and kind[0] == "f" else f"{a} {COMPARISONS[how[:2]]} {b}"
    return ordered if len(how) == 2 else f"{ordered} or {a} != {a} or {b} != {b}"


def _real(name, kind, a, b=None, c=None):
    """A double holds a product of floats exactly. In float64, `fma` here rounds twice."""
    value = {
        **{each: f"{a} {OPERATORS[each]} {b}" for each in ("add", "sub", "mul")},
        **{"fma": f"{a} * {b} + {c}", "div": f"divide({a}, {b})", "rcp": f"divide(1.0, {a})", "sqrt": f"sqrt({a})"},
        **{"abs": f"abs({a})", "neg": f"-{a}", "copysign": f"copysign({b}, {a})"},
        **{each: f"{b} if {a} != {a} else {each}({a}, {b})" for each in ("min", "max")},
    }[name]
    return f"f32({value})" if kind == "f32" else value


def _whole(name, modes, kind, sources):
    bits = int(kind[1:])
    kinds = [kind, "u32", "u32"] if name in ("shl", "shr", "bfe") else [kind, kind, f"u{bits << ('wide' in modes)}"]
    a, b, c = [*map(_operand, sources, kinds), None, None][:3]
    product = f"({a} * {b} >> {bits * ('hi' in modes)})"
    value = {
        **{each: f"{a} {symbol} {b}" for each, symbol in OPERATORS.items()},
        **{"mul": product, "mad": f"{product} + {c}", "neg": f"-{a}", "not": f"~{a}"},
        **({"div": f"{a} // {b}", "rem": f"{a} % {b}"} if kind[0] == "u" else {}),
        **{"shl": f"{a} << min({b}, 64)", "shr": f"{a} >> {b}", "bfe": f"{a} >> {b} & (1 << {c}) - 1"},
        **{"min": f"min({a}, {b})", "max": f"max({a}, {b})", "shf": f"({b} << 32 | {a}) >> ({c} & 31)"},
    }[name]
    return f"({value}) & {MASKS[bits << ('wide' in modes)]}"


def _statement(opcode, operands):
    name, *modes, kind = opcode.split(".")
    target, *sources = operands
    assert not {"approx", "full", "ftz", "sat", "v2", "v4", "l", "NaN"} & {*modes}, opcode
    if name in ("ld", "st"):
        return _memory(name, *(modes or ["generic"]), kind, operands)
    if target[0] == "{":
        low, high = re.findall(r"%(\w+)", target)
        return f"{high}, {low} = divmod({_operand(sources[0], kind)}, 1 << 32)"
    if sources[0][0] == "{":
        low, high = (_operand(half.strip(), "b32") for half in sources[0].strip("{}").split(","))
        value = f"{high} << 32 | {low}"
    elif kind == "pred":
        a, b = [*(_operand(source, kind) for source in sources), None][:2]
        value = a if name == "mov" else f"not {a}" if name == "not" else f"{a} {OPERATORS[name]} {b}"
    elif name in ("mov", "cvta"):
        value = _raw(sources[0], int(kind[1:]))
    elif name == "selp":
        value = f"{_raw(sources[0], int(kind[1:]))} if {sources[2][1:]} else {_raw(sources[1], int(kind[1:]))}"
    elif name == "setp":
        value = _comparison(*modes, kind, *(_operand(source, kind) for source in sources))
    elif name == "cvt":
        value, new = _operand(sources[0], kind), modes[-1]
        value = {"f32": f"f32({value})", "f64": f"float({value})"}.get(new) or f"int({value}) & {MASKS[int(new[1:])]}"
    elif kind[0] == "f":
        assert modes == ["rn"] or name in ("abs", "neg", "min", "max", "copysign"), opcode  # Else ptxas may fuse it.
        value = _real(name, kind, *(_operand(source, kind) for source in sources))
    else:
        value = _whole(name, modes, kind, sources)
    return f"{target[1:]} = {value}"


@functools.cache
def translate(code):
    """A generator that runs one thread and yields at each barrier, its frame's size, and the number of parameters."""
    head, body = re.sub(r"//.*", "", code).split(")\n{", 1)
    labels = {label: i + 1 for i, label in enumerate(re.findall(r"^(\$\w+):", body, re.MULTILINE))}
    # LLVM reads a register that nothing has written where the value cannot matter.
    unset = [f"    {name} = 0x7F7F7F7F" for name in re.findall(r"implicit-def: %(\w+)", code)]
    lines = ["def thread(parameters, load, store, tid, ntid, ctaid, nctaid):", *unset, "    at = 0", "    while True:"]
    lines.append("        if at == 0:")
    for text in (line.strip().rstrip(";") for line in body.splitlines()):
        if text.endswith(":"):
            lines += [f"            at = {labels[text[:-1]]}", f"        if at == {labels[text[:-1]]}:"]
        elif text and text[0] not in ".{}":
            negated, guard, opcode, rest = re.match(r"(?:@(!?)%(\w+)\s+)?(\S+)\s*(.*)", text).groups()
            if opcode in ("bra", "bra.uni"):
                statement = f"at = {labels[rest]}; continue"
            elif opcode in ("ret", "barrier.sync"):
                statement = "return" if opcode == "ret" else "yield"
            else:
                statement = _statement(opcode, re.findall(r"\{.*?\}|[^,\s]+", rest))
            lines.append(" " * 12 + (f"if {guard} != {bool(negated)}: " if guard else "") + statement)
    scope, frame = dict(HELPERS), re.search(r"__local_depot0\[(\d+)\]", body)
    exec("\n".join([*lines, "    yield"]), scope)
    return scope["thread"], int(frame[1]) if frame else 0, head.count(".param")


def _accessors(regions, frame):
    """`load` and `store` for one thread. The frame starts as NaN."""
    spaces = {"global": regions, "local": {LOCAL >> SPACING: bytearray(b"\xff" * frame)}}
    spaces["generic"] = regions | spaces["local"]  # An access that names no space may land in either.
    whole = {size: struct.Struct(FORMATS[str(8 * size)]) for size in (1, 2, 4, 8)}
    reals = {4: struct.Struct("f"), 8: struct.Struct("d")}

    def find(space, address, size):
        region, offset = spaces[space].get(address >> SPACING), address & (1 << SPACING) - 1
        if region is None or offset + size > len(region) or offset % size:
            raise StrayAccess(f"{size} bytes of {space} memory at {address:#x}")
        return region, offset

    def load(space, address, size):
        return whole[size].unpack_from(*find(space, address, size))[0]

    def store(space, address, size, value):
        real = value.__class__ is float
        (reals if real else whole)[size].pack_into(
            *find(space, address, size), value if real else value & MASKS[8 * size]
        )

    return load, store


def execute(code, parameters, regions, blocks, threads):
    """`regions` maps each address >> SPACING to its memory. Threads run in a shuffled order, to each barrier."""
    thread, frame, _ = translate(code)
    order = np.random.default_rng(0).permutation
    for block in order(blocks).tolist():
        running = [
            thread(parameters, *_accessors(regions, frame), tid, threads, block, blocks)
            for tid in order(threads).tolist()
        ]
        while running:
            running = [each for each in running if next(each, "ended") is None]
