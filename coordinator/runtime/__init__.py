"""Runs a core on an event loop and a store, and answers queries about it."""
