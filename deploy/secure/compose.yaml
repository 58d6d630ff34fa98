# A coordinator with tokens and TLS, one StatsD site, and Prometheus with the read token.
# Run ./make-secrets.sh first. docs/deployment.md has the steps.

x-tallywire: &tallywire
  image: ${TALLYWIRE_IMAGE:-tallywire:local}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The default of 10 s could cut short a site's goodbye to a busy coordinator.
  stop_grace_period: 30s
  restart: unless-stopped

services:
  coordinator:
    <<: *tallywire
    pull_policy: build
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
      args: [BASE_IMAGE]
    command:
      - coordinator
      - --state-dir=/var/lib/tallywire
      - --epsilon=${TALLYWIRE_EPSILON:-0.01}
      - --token-file=/run/secrets/token
      - --read-token-file=/run/secrets/read-token
      - --tls-cert=/run/secrets/coordinator.pem
      - --tls-key=/run/secrets/coordinator.key
    secrets: [token, read-token, coordinator.pem, coordinator.key]
    ports:
      - ${PUBLISH_ON:-127.0.0.1}:${GRPC_PORT:-7420}:7420
      - ${PUBLISH_ON:-127.0.0.1}:${PAGE_PORT:-7421}:7421
    volumes:
      - state:/var/lib/tallywire

  site:
    <<: *tallywire
    command:
      - site
      - --name=statsd
      - --coordinator=coordinator:7420
      - --statsd=0.0.0.0:8125
      - --state-dir=/var/lib/tallywire
      - --token-file=/run/secrets/token
      - --read-token-file=/run/secrets/read-token
      - --tls-ca=/run/secrets/ca.pem
    secrets: [token, read-token, ca.pem]
    # StatsD and Prometheus have no authentication, so their ports stay on loopback.
    ports:
      - 127.0.0.1:${STATSD_PORT:-8125}:8125/udp
    volumes:
      - site-state:/var/lib/tallywire
    depends_on: [coordinator]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    secrets: [read-token, ca.pem]
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT:-9090}:9090
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - metrics:/prometheus
    restart: unless-stopped

secrets:
  token:
    file: secrets/token
  read-token:
    file: secrets/read-token
  ca.pem:
    file: secrets/ca.pem
  coordinator.pem:
    file: secrets/coordinator.pem
  coordinator.key:
    file: secrets/coordinator.key

volumes:
  state:
  site-state:
  metrics:
