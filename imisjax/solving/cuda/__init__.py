"""The native engine's code on an NVIDIA GPU, at a width of one lane to a thread.

`threads` wraps a routine for one thread, `ptx` compiles that, and `card` launches it.
"""
