"""Machine code for a CPU, by way of LLVM's text format. Each lane of a vector holds one problem."""
