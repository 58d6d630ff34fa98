"""Sockets, TLS and HTTP/2: the one gRPC call that a site makes."""
