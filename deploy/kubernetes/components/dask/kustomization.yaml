# Whoever reaches Dask can run code on it: use this only where network policies are enforced.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [workloads]
patches:
  - target: {kind: Deployment, name: controller}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: "--scheduler=tcp://dask-scheduler:8786"}
