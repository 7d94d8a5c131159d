"""The tuned CPU engine: a model's own arithmetic as vector code, one point to a lane.

XLA runs a small step as many loops over memory. Here `lowering` turns the traced functions into
a `graph` of scalars, `kernels` runs the shared numerics on that graph, `emitting` and `driver`
write it as LLVM's language, and `engine` runs the result on every core.
"""
