"""Runs a site's core on threads, behind a lock, with a state folder."""
