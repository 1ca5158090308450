"""What an image shows, measured once for all its tiles: noise, gain, background and contrast."""
