"""A small vector language and its compiler. It knows hardware, and nothing of least squares.

A *program* does the same work on many independent items. A *group* of items is taken at once, one in each SIMD *lane*.

- `values`, `control` and `memory` are the language, and `assembly` is the text for LLVM that they write.
- `program` says what the compiler needs of a program, and `target` what it needs of a machine.
- `cpu` is a target, and `threads` calls its code. So are `cuda` and `driver`.
- `compiler` puts them together, and `cache` keeps the result.
"""
