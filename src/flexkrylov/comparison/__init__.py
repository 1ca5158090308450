"""The comparison of a GPU with the CPU, for `flexkrylov bench` and `flexkrylov devices`."""
