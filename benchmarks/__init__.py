"""Speed, memory and accuracy, each measured beside a peer in the same run."""

import os

# A first call is to build its kernels, and not to find them. `waiting` gives its processes a folder of their own.
os.environ["LSQX_CACHE"] = ""
