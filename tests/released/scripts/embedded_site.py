"""An application that counts each line `NAME AMOUNT`. Takes an address, and perhaps a folder."""

import sys

from tallywire import Site

address, *folder = sys.argv[1:]
with Site(address, state_dir=folder[0] if folder else None) as site:
    for line in sys.stdin:
        name, amount = line.split()
        site.counter(name).inc(int(amount))
