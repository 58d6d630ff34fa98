apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tallywire
  labels:
    app.kubernetes.io/name: tallywire
spec:
  # Never more without a database: each would count only the sites that happened to reach it.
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
          # No probe fails while the volume is full: a restart would not mend that, and this only
          # pod still counts and answers reads. None is httpGet or grpc, which a certificate breaks.
          startupProbe:
            tcpSocket:
              port: grpc
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            tcpSocket:
              port: grpc
            timeoutSeconds: 5
          # Needs an answer, as the kernel accepts connections even for a process that hangs.
          livenessProbe:
            exec:
              command: [python3, -I, -S, /opt/tallywire/healthcheck.py, --alive]
            timeoutSeconds: 10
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
