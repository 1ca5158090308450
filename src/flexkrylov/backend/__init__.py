"""The only layer that knows which array library is in use, and that moves data between devices."""
