apiVersion: apps/v1
kind: Deployment
metadata:
  name: controller
  labels: {edgeward/member: "true"}
spec:
  # One leads, by a lease in Redis. Both serve the API.
  replicas: 2
  selector: {matchLabels: {app: controller}}
  template:
    metadata: {labels: {app: controller}}
    spec:
      containers:
        - name: edgeward
          args: [controller, --config=/etc/edgeward/edgeward.toml]
          ports: [{name: http, containerPort: 8280}]
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 90}
          readinessProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 10, timeoutSeconds: 5}
          # Serve until the Service has stopped sending here.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          volumeMounts: [{name: state, mountPath: /var/cache/edgeward}]
      volumes: [{name: state, emptyDir: {}}]
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: controller}}
        - maxSkew: 1
          topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: controller}}
---
apiVersion: v1
kind: Service
metadata: {name: controller}
spec:
  selector: {app: controller}
  ports: [{name: http, port: 8280, targetPort: http}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: controller}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: controller}}
