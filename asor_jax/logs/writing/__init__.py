"""From a track to files, a summary and a picture."""
