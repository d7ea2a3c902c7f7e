apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -magnet-hall
resources:
  - ../../base
labels:
  - pairs:
      app.kubernetes.io/instance: magnet-hall
    includeSelectors: true
configMapGenerator:
  - name: mapping
    files: [plant.yaml]
    options:
      # With a hash in its name, each change of the mapping would restart the pod rather than reload it.
      disableNameSuffixHash: true
patches:
  - path: node.yaml
