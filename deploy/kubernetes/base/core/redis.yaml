apiVersion: apps/v1
kind: StatefulSet
metadata: {name: redis}
spec:
  serviceName: redis
  replicas: 1
  selector: {matchLabels: {app: redis}}
  template:
    metadata: {labels: {app: redis}}
    spec:
      containers:
        - name: valkey
          image: valkey/valkey:9
          # The shell refuses an empty password, which would turn authentication off.
          command:
            - sh
            - -c
            - >-
              exec valkey-server --requirepass "${REDIS_PASSWORD:?}" --dir /var/lib/valkey
              --appendonly yes --maxmemory 256mb --maxmemory-policy noeviction
          env:
            - name: REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: edgeward, key: REDIS_PASSWORD}}
          ports: [{name: redis, containerPort: 6379}]
          startupProbe: {tcpSocket: {port: redis}, periodSeconds: 2, failureThreshold: 90}
          readinessProbe: {tcpSocket: {port: redis}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {tcpSocket: {port: redis}, periodSeconds: 10, timeoutSeconds: 5}
          resources:
            requests: {cpu: 100m, memory: 320Mi}
            # Rewriting its log forks the server, which can double its memory.
            limits: {memory: 640Mi}
          volumeMounts: [{name: data, mountPath: /var/lib/valkey}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 2Gi}}
---
apiVersion: v1
kind: Service
metadata: {name: redis}
spec:
  selector: {app: redis}
  ports: [{name: redis, port: 6379, targetPort: redis}]
