"""Holds today's code to every release: what worked still works, and what was saved still opens.

Today's code is reached only as a user reaches it: by commands, exports, HTTP and gRPC.
"""
