apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespace.yaml, redis.yaml, origin.yaml, controller.yaml, dns.yaml, policies.yaml]
components: [../../components/common]
