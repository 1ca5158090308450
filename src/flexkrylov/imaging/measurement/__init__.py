"""What an image shows, measured once for all its tiles: noise, gain, ground and contrast."""
