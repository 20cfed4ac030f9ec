"""The truesoc application. Its interface is the command line, the config, HTTP and the metrics."""

import os

# Before numpy loads. The matrices here are tiny, and each BLAS thread would only cost memory.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
