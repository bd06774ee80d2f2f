"""Running a stage as a fused kernel: when to, and how on a CPU and on a GPU."""
