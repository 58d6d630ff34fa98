# Three coordinators on PostgreSQL, one StatsD site, and Prometheus, to try failover on one machine.
# It has no tokens: ../secure/compose.yaml shows how to add them. docs/deployment.md has the steps.

x-tallywire: &tallywire
  image: ${TALLYWIRE_IMAGE:-tallywire:local}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The default of 10 s could cut short a site's goodbye while a shard changes hands.
  stop_grace_period: 30s
  restart: unless-stopped

x-coordinator: &coordinator
  <<: *tallywire
  environment:
    TALLYWIRE_DATABASE: postgresql://tallywire@postgres/tallywire
    PGPASSWORD: ${POSTGRES_PASSWORD:?choose one, as with openssl rand -hex 16}
    TALLYWIRE_SHARDS: ${SHARDS:-1}
    TALLYWIRE_EPSILON: ${TALLYWIRE_EPSILON:-0.01}
  # The first builds the image, which docker-compose 1.29 would otherwise try to pull for the others.
  depends_on: [coordinator-1]

services:
  postgres:
    image: ${POSTGRES_IMAGE:-postgres:15-bookworm}
    environment:
      POSTGRES_USER: tallywire
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose one, as with openssl rand -hex 16}
    volumes:
      - database:/var/lib/postgresql/data
    restart: unless-stopped

  coordinator-1:
    <<: *coordinator
    pull_policy: build
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
      args: [BASE_IMAGE]
    # It waits for the database by itself. This makes the coordinators stop first, and so save.
    depends_on: [postgres]
    command: [coordinator, "--advertise=coordinator-1:7420", --insecure]
    ports:
      - 127.0.0.1:${GRPC_PORT:-7420}:7420
      - 127.0.0.1:${PAGE_PORT:-7421}:7421

  coordinator-2:
    <<: *coordinator
    command: [coordinator, "--advertise=coordinator-2:7420", --insecure]
    ports:
      - 127.0.0.1:${GRPC_PORT_2:-7430}:7420
      - 127.0.0.1:${PAGE_PORT_2:-7431}:7421

  coordinator-3:
    <<: *coordinator
    command: [coordinator, "--advertise=coordinator-3:7420", --insecure]
    ports:
      - 127.0.0.1:${GRPC_PORT_3:-7440}:7420
      - 127.0.0.1:${PAGE_PORT_3:-7441}:7421

  site:
    <<: *tallywire
    command:
      - site
      - --name=statsd
      - --coordinator=coordinator-1:7420,coordinator-2:7420,coordinator-3:7420
      - --statsd=0.0.0.0:8125
      - --state-dir=/var/lib/tallywire
      - --insecure
    ports:
      - 127.0.0.1:${STATSD_PORT:-8125}:8125/udp
    volumes:
      - site-state:/var/lib/tallywire
    depends_on: [coordinator-1, coordinator-2, coordinator-3]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT:-9090}:9090
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - metrics:/prometheus
    restart: unless-stopped

volumes:
  database:
  site-state:
  metrics:
