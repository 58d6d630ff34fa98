"""Runs the production coordinator and sites through faults, on a fake clock, network and disk."""
