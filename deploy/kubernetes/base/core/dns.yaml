# With volumes, so that a name server that restarts while Redis is down still knows the edges.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dns
  labels: {edgeward/member: "true"}
spec:
  serviceName: dns-pods
  replicas: 2
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector: {matchLabels: {app: dns}}
  template:
    metadata: {labels: {app: dns}}
    spec:
      securityContext:
        sysctls: [{name: net.ipv4.ip_unprivileged_port_start, value: "53"}]
      containers:
        - name: edgeward
          # The config lists each pod, since an ACME order waits for every name server by name.
          args: [dns, --config=/etc/edgeward/edgeward.toml, --name=$(POD_NAME)]
          env: [{name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}]
          ports:
            - {name: dns-udp, containerPort: 53, protocol: UDP}
            - {name: dns-tcp, containerPort: 53, protocol: TCP}
          startupProbe: {tcpSocket: {port: dns-tcp}, periodSeconds: 2, failureThreshold: 90}
          readinessProbe: {tcpSocket: {port: dns-tcp}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {tcpSocket: {port: dns-tcp}, periodSeconds: 10, timeoutSeconds: 5}
          # Serve until the load balancer has stopped sending here.
          lifecycle: {preStop: {exec: {command: [sleep, "20"]}}}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 256Mi}
          volumeMounts: [{name: state, mountPath: /var/cache/edgeward}]
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: dns}}
        - maxSkew: 1
          topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: dns}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 1Gi}}
---
apiVersion: v1
kind: Service
metadata: {name: dns}
spec:
  type: LoadBalancer
  # Keeps the resolver's address, which steering and rate limits go by.
  externalTrafficPolicy: Local
  selector: {app: dns}
  ports:
    - {name: dns-udp, port: 53, targetPort: dns-udp, protocol: UDP}
    - {name: dns-tcp, port: 53, targetPort: dns-tcp, protocol: TCP}
---
apiVersion: v1
kind: Service
metadata: {name: dns-pods}
spec:
  clusterIP: None
  selector: {app: dns}
  ports:
    - {name: dns-udp, port: 53, targetPort: dns-udp, protocol: UDP}
    - {name: dns-tcp, port: 53, targetPort: dns-tcp, protocol: TCP}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: dns}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: dns}}
