apiVersion: apps/v1
kind: StatefulSet
metadata: {name: edge}
spec:
  template:
    spec:
      securityContext:
        sysctls: [{name: net.ipv4.ip_unprivileged_port_start, value: "80"}]
      containers:
        - name: edgeward
          env:
            - {name: ADDRESS, valueFrom: {fieldRef: {fieldPath: status.hostIP}}}
            - {name: PORT, value: "80"}
          resources:
            requests: {cpu: "2", memory: 3Gi}
            limits: {memory: 3Gi}
