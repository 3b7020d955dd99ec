"""The routes of the client port."""
