"""The toolkit that CPU kernels are written with.

A kernel is a Python function that runs once, on symbolic values, and so writes LLVM code for
llvmlite. Python's own `for` and `if` therefore act at compile time, and specialise a kernel to a
code or a size. `loop` and `when` act at run time.
"""
