"""The kernels: each one's description, and beneath it what it computes, derivatives included.

An output called `by_x` is a gradient with respect to x. `compiler.description` explains the other terms.
"""
