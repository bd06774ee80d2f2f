"""A traced kernel for a GPU: CUDA C, which CuPy compiles with NVRTC and launches."""
