# The fleet: one bridge for each folder under nodes/, and two for each under pairs/.
#   kubectl apply --server-side -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: fieldbridge
resources:
  - namespace.yaml
  - nodes/line-1
  - nodes/magnet-hall
  - pairs/line-2
images:
  - name: fieldbridge
    newTag: 0.2.0
