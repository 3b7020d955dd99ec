"""The engine's hosts: sockets, TLS and WebSocket, on a thread or on an event loop."""
