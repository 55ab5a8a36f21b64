"""Read: files and frames to coded rows, with how each column was read."""
