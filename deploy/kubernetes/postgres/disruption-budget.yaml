apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tallywire
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: tallywire
