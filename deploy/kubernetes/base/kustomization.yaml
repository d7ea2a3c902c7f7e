apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - bridge.yaml
  - service.yaml
labels:
  - pairs:
      app.kubernetes.io/name: fieldbridge
    includeSelectors: true
