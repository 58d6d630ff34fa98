# An application that sends StatsD counters to a site in its own pod.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  replicas: 3
  selector:
    matchLabels:
      app.kubernetes.io/name: shop
  template:
    metadata:
      labels:
        app.kubernetes.io/name: shop
        tallywire-client: "true"
    spec:
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      # A native sidecar (Kubernetes 1.29) starts before the application and stops after it, so
      # the last events are in its goodbye.
      initContainers:
        - name: site
          restartPolicy: Always
          image: tallywire:local
          args:
            - site
            - --coordinator=tallywire:7420
            - --statsd=127.0.0.1:8125
            - --state-dir=/var/lib/tallywire
            - --token-file=/run/tallywire/token
            - --read-token-file=/run/tallywire/read-token
          env:
            - name: TALLYWIRE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
          ports:
            - name: site-metrics
              containerPort: 7421
          # It passes without a coordinator and with a full volume, so neither holds the
          # application back.
          startupProbe:
            tcpSocket:
              port: site-metrics
            periodSeconds: 1
            failureThreshold: 60
          resources:
            requests:
              cpu: 20m
              memory: 96Mi
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: site-state
              mountPath: /var/lib/tallywire
            - name: tokens
              mountPath: /run/tallywire
              readOnly: true
      containers:
        # Yours goes here. This one counts an order a second.
        - name: shop
          image: tallywire:local
          # It must end when told to: the site is stopped after it, in what is left of the pod's
          # 30 seconds. Process 1 ignores a signal that it does not trap, and this image's is INT.
          command:
            - bash
            - -c
            - |
              trap 'exit 0' TERM INT
              while sleep 1; do echo "orders:1|c" > /dev/udp/127.0.0.1/8125; done
          securityContext: *confined
      volumes:
        # Outlives a crash of the container, though not the pod.
        - name: site-state
          emptyDir: {}
        - name: tokens
          secret:
            secretName: tallywire-tokens
