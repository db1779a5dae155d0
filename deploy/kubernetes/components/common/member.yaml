# For workloads that read the network's config. Their container is called "edgeward".
apiVersion: apps/v1
kind: Deployment
metadata: {name: any}
spec:
  template:
    spec:
      containers:
        - name: edgeward
          image: edgeward:0.1.0
          envFrom:
            - secretRef: {name: edgeward}
          env:
            - {name: EDGEWARD_REDIS, value: "redis://:$(REDIS_PASSWORD)@redis:6379"}
          volumeMounts:
            - {name: config, mountPath: /etc/edgeward, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: edgeward}}
        - {name: tmp, emptyDir: {}}
