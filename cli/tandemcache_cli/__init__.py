"""The `tandemcache` command."""
