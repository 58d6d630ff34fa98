apiVersion: v1
kind: Service
metadata:
  name: tallywire
  labels:
    app.kubernetes.io/name: tallywire
spec:
  selector:
    app.kubernetes.io/name: tallywire
  ports:
    - name: grpc
      port: 7420
      targetPort: grpc
    - name: http
      port: 7421
      targetPort: http
