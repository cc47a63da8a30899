"""Turns a program into machine code for a target."""

import functools
import hashlib
import importlib.util
import pkgutil
import sys
from typing import Any

import llvmlite
from llvmlite import binding

from . import cache
from .program import COMPILING, Effort, Program, Style
from .target import Target
from .values import Stage


@functools.cache
def compiled(program: Program, spec: Any, style: Style, target: Target) -> Any:
    """The program, loaded by the target. It comes from the disk if it has been compiled before."""
    with COMPILING:
        text = _source((*program.sources, __package__))
        recipe = f"{text} {llvmlite.__version__} {target.identity} {program.arguments} {spec!r} {style!r}"
        key = text and hashlib.sha256(recipe.encode()).hexdigest()[:24]
        code = cache.load(key) if key else None
        if code is None:
            code = machine_code(program, spec, style, target)
            if key:
                cache.save(key, code)
        return target.load(code)


def machine_code(program: Program, spec: Any, style: Style, target: Target) -> bytes:
    machine, module = target.machine(), binding.parse_assembly(_written(program, spec, style, target))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    _optimise(module, machine, style.effort)
    return target.assemble(module, machine)


def _optimise(module: Any, machine: Any, effort: Effort) -> None:
    if effort in (Effort.VECTORISING, Effort.UNROLLING):
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_unrolling = effort is Effort.UNROLLING
        builder = binding.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
        return
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    builder = binding.create_pass_builder(machine, options)
    if effort is Effort.USUAL:
        # The only GVN on offer for a list of our own is the experimental NewGVN, which aborts on some kernels.
        passes = builder.getFunctionPassManager()
    else:
        passes = binding.create_new_function_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
    passes.run(module.get_function("kernel"), builder)


def _written(program: Program, spec: Any, style: Style, target: Target) -> str:
    Stage.begin(target, style)
    scratch, write = functools.partial(program.scratch, spec), functools.partial(program.write, spec)
    return str(target.function(program.arguments, scratch, write))


@functools.cache
def _source(names: tuple[str, ...]) -> str:
    """A digest of these modules and packages. It is empty if they came without their source, as in a frozen program."""
    digest = hashlib.sha256()
    for name in names:
        inside = pkgutil.iter_modules(getattr(sys.modules[name], "__path__", []), f"{name}.")
        for module in [name, *sorted(found.name for found in inside)]:
            loader = getattr(importlib.util.find_spec(module), "loader", None)
            text = getattr(loader, "get_source", lambda _: None)(module)
            if text is None:
                return ""
            digest.update(text.encode())
    return digest.hexdigest()
