"""A step of every built-in method, in the vector language of `jit/`. It knows least squares, and nothing of hardware.

Start at `step`. Each lane holds one estimator. A lane that sits a step out gets λ = 1 and rows of zeros.
"""
