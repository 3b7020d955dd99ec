"""The product's node and client logic on a virtual clock, network and arbiter."""
