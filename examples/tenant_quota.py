"""A daily quota for each tenant, shared by all workers of all machines.

gunicorn --workers 4 --preload examples.tenant_quota:app
curl -i -H 'X-Tenant: acme' 127.0.0.1:8000
"""

import math
import os

from tallywire import Site

# A real service would authenticate its tenants, and look their plans up in its database.
REQUESTS_A_DAY = {"acme": 1_000, "initech": 100}

site = Site.from_env()


def app(environ, start_response):
    tenant = environ.get("HTTP_X_TENANT")
    if tenant not in REQUESTS_A_DAY:
        start_response("403 Forbidden", [("Content-Type", "text/plain")])
        return [b"Name a known tenant in the header X-Tenant\n"]

    # The limit is stated with each request, so a change of plan takes effect at once.
    quota = site.quota("requests", REQUESTS_A_DAY[tenant], window="1d")
    decision = quota.labels(tenant=tenant).take()

    headers = [("Content-Type", "text/plain"), ("X-RateLimit-Remaining", str(decision.remaining))]
    if decision:
        start_response("200 OK", headers)
        return [f"Hello from process {os.getpid()}\n".encode()]
    if decision.retry_after is not None:
        headers.append(("Retry-After", str(math.ceil(decision.retry_after))))
    start_response("429 Too Many Requests", headers)
    return [b"Try again later\n"]
