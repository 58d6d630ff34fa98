"""How messages travel: encoding, accounting, channels and credentials."""

import os

# gRPC reads this when it is first imported. Without it, a child that is forked while a stream is
# open cannot use gRPC.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "1")
