"""The protocol logic of a node. It has no sockets and no clock: see `ports`."""
