import os

# As the command line does: BLAS's idle threads spin, which slows tests that share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
