"""Deblurring: from an image and a PSF to a sharp image, with nothing to tune."""
