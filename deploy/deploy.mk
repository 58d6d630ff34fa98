# The Makefile includes this, so paths start at the project's root.

COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)
CLUSTER = cd deploy && $(COMPOSE)

# For the tests. Debian 12 has no Traefik, Compose 1, and a kubectl too old for these manifests.
TOOLS = kubernetes-client=1.34 docker-compose=2.40 traefik=3.7

.PHONY: cluster cluster-down tools test-docker docker-answers

cluster: docker-answers
	$(CLUSTER) up --build --detach
	@echo "Live page:  http://$$($(CLUSTER) port coordinator 7421)/"
	@echo "Prometheus: http://$$($(CLUSTER) port prometheus 9090)/"
	@echo "'make cluster-down' removes the cluster and its totals."

cluster-down: docker-answers
	$(CLUSTER) down --volumes

tools: build/tools/.installed

build/tools/.installed: deploy/deploy.mk
	@command -v micromamba >/dev/null || { echo "error: kubectl, Compose and Traefik come from conda-forge; install micromamba" >&2; exit 1; }
	micromamba create --yes --quiet --prefix "$(CURDIR)/build/tools" --override-channels --channel conda-forge $(TOOLS)
	touch $@

test-docker: docker-answers .venv/.dev
	COMPOSE="$(COMPOSE)" $(BIN)/pytest --verbose --timeout 1800 tests/deploy/engine

docker-answers:
	@docker version >/dev/null 2>&1 || { echo "error: no Docker daemon answers; start it, or try 'make demo', which needs none" >&2; exit 1; }
	@$(COMPOSE) version >/dev/null 2>&1 || { echo "error: '$(COMPOSE)' does not run; install Docker Compose" >&2; exit 1; }
