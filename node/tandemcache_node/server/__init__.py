"""The process around the protocol logic: its sockets, timers, credentials and HTTP routes."""
