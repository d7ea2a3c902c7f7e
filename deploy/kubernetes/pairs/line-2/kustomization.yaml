apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -line-2
resources:
  - ../../base
  - active.yaml
labels:
  - pairs:
      app.kubernetes.io/instance: line-2
    includeSelectors: true
configMapGenerator:
  - name: mapping
    files: [plant.yaml]
    options:
      # With a hash in its name, each change of the mapping would restart the pod rather than reload it.
      disableNameSuffixHash: true
patches:
  - path: pair.yaml
