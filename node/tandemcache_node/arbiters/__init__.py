"""Where the view is stored."""
