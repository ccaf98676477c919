import os

# As the command does, and before NumPy is imported: idle BLAS threads spin on the others' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
