"""What NVIDIA cards need. All but `cards` imports CuPy, and so is imported only when needed."""
