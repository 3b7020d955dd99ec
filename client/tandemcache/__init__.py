"""In-process reads that are never stale."""
