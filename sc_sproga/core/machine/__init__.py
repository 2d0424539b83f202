"""The computer: vector registers, compiled kernels, threads, memory and progress bars.

In go plain Python functions and sizes of work. Out come kernels that run on all threads with the
same result for any number of them. Nothing here knows about cells.
"""
