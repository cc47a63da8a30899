"""The ways to take steps. `dispatch` picks one for each call, and `pure` for `functional`.

- `reference`: any method on any device, a step at a time. It defines what the others must compute.
  `screening` reads its rows, and `classify` takes a classifier's.
- `lean`: the commonest steps in few of torch's operations, for devices where each is a launch.
- `blocked`: many steps as matrix products, for wide estimators. `adjoint` is its sibling for narrow ones' gradients.
- `binding` and `gpu`: call the step in `kernel/`, as compiled by `jit/` for the CPU and for CUDA.
"""
