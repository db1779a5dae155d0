# An overlay adds the ConfigMap "edgeward". The Secret of that name is made by hand, and has no default.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [core, edge]
