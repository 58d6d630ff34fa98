# What changes in ../base/coordinator.yaml.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tallywire
spec:
  replicas: 3
  # A pod on a lost node must not hold the others back.
  podManagementPolicy: Parallel
  volumeClaimTemplates: null
  template:
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tallywire
      containers:
        - name: coordinator
          args:
            - coordinator
            - --shards=1
            # An address and not a name, whose old answer could stay in a cache after a restart.
            - --advertise=$(POD_IP):7420
            - --token-file=/run/tallywire/token
            - --read-token-file=/run/tallywire/read-token
          env:
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          envFrom:
            - secretRef:
                name: tallywire-database
          # One that is cut off from the database leaves the service to the others.
          readinessProbe:
            tcpSocket: null
            exec:
              command: [python3, -I, -S, /opt/tallywire/healthcheck.py]
            periodSeconds: 5
            failureThreshold: 2
          volumeMounts:
            - mountPath: /var/lib/tallywire
              $patch: delete
