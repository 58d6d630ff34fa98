"""Counts the lines of log files, through rotations and restarts."""
