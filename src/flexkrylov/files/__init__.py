"""Image files in and out: pixels, axes and metadata."""
