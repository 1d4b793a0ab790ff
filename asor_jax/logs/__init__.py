"""Range logs: from files or data frames to arrays, and from arrays to a track."""
