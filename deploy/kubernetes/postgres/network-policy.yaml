# Adds to what the base's policy allows.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tallywire-cluster
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tallywire
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: tallywire
      ports:
        - port: grpc
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: tallywire
      ports:
        - port: grpc
    # The database, and DNS to find it. Add a `to` once you know where they are.
    - ports:
        - port: 5432
        - port: 53
        - port: 53
          protocol: UDP
