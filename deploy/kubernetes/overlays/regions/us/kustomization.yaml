apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../edge]
nameSuffix: -us
labels:
  - {pairs: {edgeward/cluster: us}, includeSelectors: true}
patches:
  - target: {kind: StatefulSet}
    patch: |
      - {op: add, path: /spec/template/spec/nodeSelector, value: {edgeward/cluster: us}}
