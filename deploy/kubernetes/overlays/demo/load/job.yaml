apiVersion: batch/v1
kind: Job
metadata:
  name: load
  labels: {edgeward/member: "true"}
spec:
  # It fails, and is started again, until an edge is in service.
  backoffLimit: 8
  ttlSecondsAfterFinished: 600
  template:
    metadata: {labels: {app: load}}
    spec:
      restartPolicy: OnFailure
      containers:
        - name: edgeward
          args:
            - load
            - --config=/etc/edgeward/edgeward.toml
            - --workload=zipf
            # Choosing by DNS needs the name servers' IP addresses in the config.
            - --select=random
            - --objects=1000
            - --rate=50
            - --duration=2m
            - --max-errors=1%
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
