"""Counts StatsD counters."""
