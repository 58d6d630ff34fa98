"""The coordinator's HTTP routes, metrics and live page."""
