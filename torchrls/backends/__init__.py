"""The ways to take steps. `dispatch` picks one for each call.

- `reference`: any method on any device, a step at a time. It defines what the others must compute.
  `screening` reads its rows, and `classify` takes a classifier's.
- `blocked`: many steps as matrix products, for wide estimators.
- `binding`: calls the step in `kernel/`, as compiled for the CPU by `jit/`.
- `triton`: a kernel for small estimators on CUDA.
"""
