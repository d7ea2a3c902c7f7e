apiVersion: v1
kind: Namespace
metadata:
  name: fieldbridge
  labels:
    # The stricter levels forbid host ports. The pods themselves are not privileged.
    pod-security.kubernetes.io/enforce: privileged
