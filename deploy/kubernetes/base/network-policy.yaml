apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tallywire
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tallywire
  # The coordinator connects to nothing, so no rule allows egress.
  policyTypes: [Ingress, Egress]
  ingress:
    # Sites and readers in this namespace.
    - from:
        - podSelector:
            matchLabels:
              tallywire-client: "true"
      ports:
        - port: grpc
        - port: http
    # Prometheus.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: http
