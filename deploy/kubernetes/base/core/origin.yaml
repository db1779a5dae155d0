apiVersion: apps/v1
kind: Deployment
metadata:
  name: origin
  labels: {edgeward/member: "true"}
spec:
  replicas: 2
  selector: {matchLabels: {app: origin}}
  template:
    metadata: {labels: {app: origin}}
    spec:
      containers:
        - name: edgeward
          args: [origin, --config=/etc/edgeward/edgeward.toml]
          ports: [{name: http, containerPort: 8000}]
          # Not HTTP: every path is the site's, and a restart does not mend a failing app.
          startupProbe: {tcpSocket: {port: http}, periodSeconds: 2, failureThreshold: 90}
          readinessProbe: {tcpSocket: {port: http}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {tcpSocket: {port: http}, periodSeconds: 10, timeoutSeconds: 5}
          # Serve until the Service has stopped sending here.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: origin}}
        - maxSkew: 1
          topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: origin}}
---
apiVersion: v1
kind: Service
metadata: {name: origin}
spec:
  selector: {app: origin}
  ports: [{name: http, port: 8000, targetPort: http}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: origin}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: origin}}
