"""The counting protocols. Nothing here does I/O: messages go in, and messages come out."""
