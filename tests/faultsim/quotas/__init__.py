"""Quotas in the fault simulation."""
