apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - coordinator.yaml
  - service.yaml
  - network-policy.yaml

# Write these two files first, so that no deployment starts with a token that others know:
#   openssl rand -hex 32 > token; openssl rand -hex 32 > read-token
secretGenerator:
  - name: tallywire-tokens
    files:
      - token
      - read-token
    options:
      # Workloads outside this kustomization name it too.
      disableNameSuffixHash: true
