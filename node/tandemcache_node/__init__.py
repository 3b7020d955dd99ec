"""A cache node: the protocol logic in `core`, and the server that runs it."""
