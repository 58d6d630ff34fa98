apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tallywire
  labels:
    app.kubernetes.io/name: tallywire
spec:
  # Never more: each coordinator would count only the sites that happened to reach it.
  replicas: 1
  serviceName: tallywire
  selector:
    matchLabels:
      app.kubernetes.io/name: tallywire
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tallywire
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: coordinator
          image: tallywire:local
          args:
            - coordinator
            - --state-dir=/var/lib/tallywire
            - --token-file=/run/tallywire/token
            - --read-token-file=/run/tallywire/read-token
          ports:
            - name: grpc
              containerPort: 7420
            - name: http
              containerPort: 7421
          startupProbe:
            tcpSocket:
              port: grpc
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet:
              path: /healthz
              port: http
            timeoutSeconds: 5
          # Not /healthz, which fails while the volume is full: a restart would not mend that.
          livenessProbe:
            grpc:
              port: 7420
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests:
              cpu: 100m
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: state
              mountPath: /var/lib/tallywire
            - name: tokens
              mountPath: /run/tallywire
              readOnly: true
      volumes:
        - name: tokens
          secret:
            secretName: tallywire-tokens
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
