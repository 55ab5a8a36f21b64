"""From files and frames to coded records."""
