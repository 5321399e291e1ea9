"""Evaluating a network on a CPU, in bounded memory. docs/cpu.md explains the method.

`graph` reads an ONNX file, and `builder` turns it into a `program`: passes of the C kernels in
``c/``, and sections that a library computes. `schedule` orders them slab by slab, and `network`
runs them.
"""
