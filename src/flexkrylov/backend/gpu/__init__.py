"""The plumbing of GPUs: sharing cards among tasks, and transfers that overlap their kernels."""
