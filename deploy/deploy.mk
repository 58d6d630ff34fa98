# The Makefile includes this, so paths start at the project's root.

COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)
CLUSTER = cd deploy && $(COMPOSE)

.PHONY: cluster cluster-down test-docker docker-answers

cluster: docker-answers
	$(CLUSTER) up --build --detach
	@echo "Live page:  http://$$($(CLUSTER) port coordinator 7421)/"
	@echo "Prometheus: http://$$($(CLUSTER) port prometheus 9090)/"
	@echo "'make cluster-down' removes the cluster and its totals."

cluster-down: docker-answers
	$(CLUSTER) down --volumes

test-docker: docker-answers .venv/.dev
	COMPOSE="$(COMPOSE)" $(BIN)/pytest --verbose --timeout 1800 tests/deploy/engine

docker-answers:
	@docker version >/dev/null 2>&1 || { echo "error: no Docker daemon answers; start it, or try 'make demo', which needs none" >&2; exit 1; }
	@$(COMPOSE) version >/dev/null 2>&1 || { echo "error: '$(COMPOSE)' does not run; install Docker Compose" >&2; exit 1; }
