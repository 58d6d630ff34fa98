"""Counts the requests of all workers: gunicorn --workers 4 --preload examples.wsgi_app:app"""

import os

from tallywire import Site

# No hook is needed. Each forked worker becomes a site, and hands in its count when it exits.
site = Site.from_env()
requests = site.counter("requests")


def app(environ, start_response):
    requests.inc()
    start_response("200 OK", [("Content-Type", "text/plain")])
    return [f"Hello from process {os.getpid()}\n".encode()]
