# A cluster under attack, to look at: `make cluster`. It has no tokens, and lets an adversary in.
# For real counting, start from secure/compose.yaml. docs/deployment.md lists the variables.

x-tallywire: &tallywire
  image: ${TALLYWIRE_IMAGE:-tallywire:local}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The default of 10 s could cut short a site's goodbye to a busy coordinator.
  stop_grace_period: 30s

services:
  coordinator:
    <<: *tallywire
    pull_policy: build
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        # Without a value, this passes the variable on if it is set.
        - BASE_IMAGE
    command: [coordinator, --state-dir=/var/lib/tallywire, --lab, --insecure]
    environment:
      TALLYWIRE_PROTOCOL: ${TALLYWIRE_PROTOCOL:-robust}
      TALLYWIRE_EPSILON: ${TALLYWIRE_EPSILON:-0.125}
      # The paper's setting. Set it to nothing for the default, which has a wide safety margin.
      TALLYWIRE_C: ${TALLYWIRE_C-1}
    ports:
      - 127.0.0.1:${GRPC_PORT:-7420}:7420
      - 127.0.0.1:${PAGE_PORT:-7421}:7421
    volumes:
      - state:/var/lib/tallywire
    restart: on-failure:3

  site:
    <<: *tallywire
    command:
      - site
      - --coordinator=coordinator:7420
      - --lab-listen=0.0.0.0:7422
      - --statsd=127.0.0.1:8125
      - --insecure
    deploy:
      replicas: ${SITES:-16}
    # Also makes the sites stop first, so that their goodbyes are heard.
    depends_on: [coordinator]

  adversary:
    <<: *tallywire
    command: [attack]
    environment:
      TALLYWIRE_COORDINATOR: coordinator:7420
      TALLYWIRE_STRATEGY: ${TALLYWIRE_STRATEGY:-round-robin}
      TALLYWIRE_EVENTS: ${TALLYWIRE_EVENTS:-1000000}
      TALLYWIRE_RATE: ${TALLYWIRE_RATE-2000}
      TALLYWIRE_SEED: ${TALLYWIRE_SEED:-}
      TALLYWIRE_JSON: "true"
    healthcheck:
      disable: true
    # It attacks the sites that are there when it starts, however many that is.
    depends_on:
      coordinator:
        condition: service_healthy
      site:
        condition: service_healthy

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT:-9090}:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus

volumes:
  state:
  metrics:
